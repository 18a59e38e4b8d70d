"""No message of any command holds a password or an error's number."""

import errno
import io
import sys
import warnings

import pytest

from mpt_torch.cli import main
from mpt_torch.io.video.addresses import is_live, parse_addresses
from mpt_torch.system.messages import explain, why_missing
from mpt_torch.system.secrets import Redactor, shown
from tests.support.archives import EAGER, write_sequence
from tests.support.mutation import check_parser
from tests.support.serving import Camera, stalled

FORMS = [
    "http://admin:{secret}@{host}/video",
    "admin:{secret}@{host}/video",
    "door=admin:{secret}@{host}",
    "htp://admin:{secret}@{host}/video",
    "http//admin:{secret}@{host}/video",
    "{host}/video?user=admin&pwd={secret}",
    "{host}/user=admin_password={secret}_channel=1.sdp",
    "admin:{secret}/{secret},'\\{secret}@{host}/video.mp4",
]
COMMANDS = [
    "{}",
    "detect {} -o out",
    "detect cam -o out --classes {}",
    "track cam {} -o out",
    "track cam -o out --stride {}",
    "track cam -o out --preset {}",
    "track cam -o out --config={}",
    "track cam -o out --set {}",
    "track cam -o out --detector-weights {}",
    "render {} cam",
    "render cam {}",
    "count {} -o out",
    "eval {} cam",
    "tune {}",
    "bench {}",
    "demo {}",
    "export {} -o out",
    "train association {} -o out",
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """All that `mpt` prints as it fails."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    write_sequence(tmp_path / "cam", 0, frames=3)

    def run(*arguments):
        printed = io.StringIO()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["mpt", *arguments])
            for name in ("stdout", "stderr"):
                patch.setattr(sys, name, printed)
            with pytest.raises(SystemExit) as ended:
                main()
            assert ended.value.code
            print(ended.value.code, file=sys.stderr)  # as Python does on its way out
        return printed.getvalue()

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_shows_a_password(run, command):
    with Camera(stalled) as camera:
        for form in FORMS:
            address = form.format(secret="Hunter22", host=f"127.0.0.1:{camera.port}")
            printed = run(*(word.replace("{}", address) for word in command.split()))
            assert "error" in printed.lower() and "hunter22" not in printed.lower(), printed
        assert not camera.connections


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("rtsp://admin:SECRET@127.0.0.1:554/main", "rtsp://***@127.0.0.1:554/***"),
        ("admin:SEC@RET@127.0.0.1", "***@127.0.0.1"),
        ("rtsp://admin:12/34@127.0.0.1/main", "rtsp://***"),
        ("rtsp://admin:SECRET", "rtsp://***"),
        *[(plain, plain) for plain in ("tcp://127.0.0.1:8786", "cuda:1", "a.py:f", "1:30", "day=1/a@b.mp4")],
        (r"C:\Users\me@work\a.mp4", r"C:\Users\me@work\a.mp4"),
    ],
)
def test_what_is_shown(text, safe):
    assert shown(text) == safe


def test_an_address_without_its_scheme_gets_a_hint():
    assert why_missing("admin:SECRET@127.0.0.1/main").startswith("***@127.0.0.1/*** does not exist; if it is a camera")


def test_mutated_addresses_give_a_name_or_a_line_and_no_password():
    def parse(content):
        text = content.decode(errors="surrogateescape").replace("\0", "")  # as the system hands arguments over
        said = [Redactor([text])(repr(text)), why_missing(text)]
        try:
            said += [address.name for address in parse_addresses([text])] if is_live(text) else []
        finally:
            if text.startswith("door=rtsp://admin:SECRET@"):
                assert not any("SECRET" in line for line in said), said

    outcomes = check_parser(parse, b"door=rtsp://admin:SECRET@127.0.0.1:554/main?channel=1", count=600)
    assert outcomes["read"] and outcomes["refused"]


@pytest.mark.parametrize("command", ["track cam -o {}", "detect cam -o {}", "demo --frames 2 -o {}"])
def test_a_file_in_the_place_of_a_folder_is_named(run, tmp_path, command):
    (tmp_path / "notes").touch()
    printed = run(*command.format("notes/out").split(), *EAGER * command.startswith("track"))
    assert "notes is a file, where a folder is needed" in printed and "Errno" not in printed


def test_errors_name_their_file_and_no_number():
    assert explain(PermissionError(errno.EACCES, "Permission denied", "a.mp4")) == "a.mp4: Permission denied"
    assert explain(OSError(errno.EIO, "Input/output error")) == "Input/output error"
    assert explain(ValueError("a.txt: [Errno 21] Is a directory")) == "a.txt: Is a directory"
