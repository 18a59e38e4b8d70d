"""Every page's examples, in order, in an empty folder.

Python blocks run as they stand, and one that begins with a file's name is saved under it. An `mpt` command is parsed as
it stands, and then run small: on the first frames of the real data, with stand-ins for the reader's own videos, and
with a few steps of whatever takes many. One that needs a camera, a cluster, a GPU, a compile, an idle machine or a file
that we lack is only parsed.
"""

import shutil
import sys
from pathlib import Path
from typing import get_type_hints

import pytest

from mpt_torch.io.video.addresses import is_live
from mpt_torch.vision import weights
from tests.support.commands import mpt
from tests.support.manual import PAGES, ROOT, blocks, commands, parse
from tests.support.miniature import shrink

SHORTER = {"steps": 2, "epochs": 1, "trials": 2, "frames": 12}
SAMPLE = Path("data/MOT15/PETS09-S2L1")
WEIGHTS = {"yolox_nano.pth": "yolox_nano_coco.pth", "osnet_x0_25_msmt17.pth": "osnet_x0_25_msmt17.pth"}


def inputs_of(context):
    """The paths that a command reads."""
    hints = get_type_hints(context.command.callback)
    for parameter in context.command.params:
        is_path = not parameter.opts[0].startswith(("-", "words")) or "Path" in str(hints.get(parameter.name))
        if is_path and not {"-o", "--output"} & set(parameter.opts) and (value := context.params[parameter.name]):
            yield from map(str, value if isinstance(value, list | tuple) else [value])


def out_of_reach(arguments, context):
    options = context.params
    elsewhere = options.get("scheduler") or options.get("workers") or "cuda" in str(options.get("device"))
    is_saved = Path(str(options.get("detector")).partition(":")[0]).is_file()
    unshipped = options.get("detector") not in (None, "yolox-nano") and not (
        options.get("detector_weights") or is_saved
    )
    unshipped |= options.get("reid") not in (None, "none", "osnet_x0_25") and not options.get("reid_weights")
    compiles = options.get("compile") or (arguments[0] == "export" and not {"imprasso", "onnx"} & set(arguments))
    slow = arguments[0] in ("bench", "doctor", "serve") or compiles
    return bool(elsewhere or unshipped or slow or any(map(is_live, inputs_of(context))))


class Reader:
    """Types a page's commands."""

    def __init__(self, shared, small):
        self.shared, self.small, self.unmade = shared, small, set()

    def expand(self, word):
        if not word.startswith("$MPT_SHARED/"):
            return [word]
        found = [path.relative_to(self.shared) for path in sorted(self.shared.glob(word.removeprefix("$MPT_SHARED/")))]
        assert found, f"{word} does not exist"
        for path in found:
            shrink(self.shared, self.small, path)
        return [str((self.small if path.parts[0] == "data" else self.shared) / path) for path in found]

    def provide(self, path):
        """Whether `path` exists, if need be as a stand-in."""
        if not path.exists() and (ROOT / path).is_file() and not path.is_absolute():
            source = ROOT / path
        elif path.exists() or path.is_absolute() or path.parts[0] in self.unmade:
            return path.exists()
        else:
            assert path.parts[0] != "out", f"no earlier command of the page has written {path}"
            shrink(self.shared, self.small, SAMPLE)
            source = next((self.small / SAMPLE).glob("video.*"))
            if path.name in ("videos", "archive", "footage"):
                path /= "camera.mp4"
            elif path.suffix not in (".mp4", ".avi", ".mov", ".mkv"):
                return False
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, path)
        return True

    def type(self, words):
        for word in words:
            assert not word.startswith(("tools/", "tests/")) or (ROOT / word).exists(), f"{word} does not exist"
        start = next((index for index, word in enumerate(words) if word.rpartition("/")[2] == "mpt"), None)
        if start is None:
            return
        arguments = [part for word in words[start + 1 :] for part in self.expand(word)]
        if (context := parse(arguments)) is None:
            return
        if out_of_reach(arguments, context) or not all(self.provide(Path(path)) for path in inputs_of(context)):
            self.unmade.update(Path(context.params.get("output") or "").parts[:1])
            print("parsed:", *words)
            return
        print("run:", *words)
        mpt(*arguments, *(f"--{name}={value}" for name, value in SHORTER.items() if name in context.params))


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return tmp_path_factory.mktemp("shared")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_of_a_page(page, shared, small, tmp_path, tmp_path_factory, monkeypatch):
    cached = tmp_path_factory.mktemp("weights")
    for name, ours in WEIGHTS.items():
        (cached / name).symlink_to(shared / "weights" / ours)
    monkeypatch.setattr(weights, "cache_dir", lambda kind: cached)
    monkeypatch.setenv("MPT_SHARED", str(shared))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    namespace, reader = {"__name__": "__main__"}, Reader(shared, small)
    for block in blocks(page):
        if block.language == "python" and block.file_name:
            Path(block.file_name).write_text(block.code)
        elif block.language == "python":
            exec(compile("\n" * block.line + block.code, page, "exec"), namespace)
        elif block.language in ("sh", "bash"):
            for words in commands(block.code):
                reader.type(words)


def test_a_wrong_command_would_be_noticed(tmp_path):
    _, words = commands("cd a && X=1 .venv/bin/mpt track 'a b' \\\n -o out --strid 2 > log # c")
    with pytest.raises(Exception, match="No such option: --strid"):
        Reader(tmp_path, tmp_path).type(words)
