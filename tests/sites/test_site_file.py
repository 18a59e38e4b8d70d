import pickle

import pytest

from mpt_torch.analytics.counting import count_tracks
from mpt_torch.sites.site_file import parse_site, read_site
from tests.support.mutation import capped, check_parser

TEXT = """\
version: 1
lines:
  door: [100, 0, 100, 300]
zones:
  till: [[0, 0], [50.5, 0], [50, 50], [0, 0]]
sources:
  010:
    lines:
      door: 10,0,10,300
  "0*":
    lines:
      door: [20, 0, 20, 300]
      no: [[1, 2], [3, 4]]
"""


def plain(regions):
    return {name: points.ravel().tolist() for name, points in (regions.lines | regions.zones).items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_more_particular_entry_holds_and_names_stay_as_they_are(tmp_path, encoding):
    (path := tmp_path / "a.yaml").write_text(TEXT.replace("  ", "\t"), encoding, newline="\r\n")
    plan, till = read_site(path).regions, {"till": [0, 0, 50.5, 0, 50, 50]}
    assert plain(plan.of("8")) == {"door": [100, 0, 100, 300], **till}
    assert plain(plan.of("02")) == {"door": [20, 0, 20, 300], "no": [1, 2, 3, 4], **till}
    assert plain(plan.of("010")) == {"door": [10, 0, 10, 300], "no": [1, 2, 3, 4], **till}


def test_sources_get_their_own_lines_and_a_misspelt_one_is_named(tmp_path):
    for name in ("east", "west"):
        (tmp_path / f"{name}.txt").write_text("1,1,0,50,40,100,1\n2,1,200,50,40,100,1\n")
    own = "{lines: {door: [100, 0, 100, 300]}}"
    (path := tmp_path / "a.yaml").write_text(f"sources:\n  east: {own}\n  wset: {own}\n")
    with pytest.warns(UserWarning, match="'wset', but no such result; did you mean 'west'"):
        rows = count_tracks(tmp_path, regions=path, lines={"all": (150, 0, 150, 300)}, frame_rate=1)["crossings"]
    found = [(row["source"], row["line"]) for row in rows.to_pylist()]
    assert found == [("east", "all"), ("east", "door"), ("west", "all")]


BOMB = "lines:\n  a0: &a0 [1, 2, 3, 4]\n" + "".join(f"  a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("line:\n  a: [1, 2, 3, 4]", "line 1: .* did you mean 'lines'"),
        ("lines:\n  a: [1, 2, 3, 4]\n  a: [1, 2, 3, 5]", "line 3: 'a' is given twice"),
        ("lines:\n  a: [1, 2, 3]", "line 2: the line 'a' needs two points"),
        ("lines:\n  a: [[1, 2], [3]]", "line 2: the line 'a' must be"),
        ("lines:\n  - [1, 2, 3, 4]", "name: value"),
        ("version: 2\nlines: {a: [1, 2, 3, 4]}", "version is unknown"),
        ("lines: {a: !!python/object/apply:os.getcwd []}", "has 0 numbers"),
        ("lines: {a: &a [*a, *a]}", "list of numbers"),
        (BOMB, "list of numbers"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, message):
    (path := tmp_path / "a.yaml").write_text(text)
    with capped(), pytest.raises(ValueError, match=message):
        read_site(path)


@pytest.mark.filterwarnings("ignore")
def test_a_mutated_file_is_read_or_refused(tmp_path):
    outcomes = check_parser(read_site, TEXT.encode(), tmp_path / "a.yaml", count=150)
    assert outcomes["read"] > 5 < outcomes["refused"]


SITE = """\
timezone: Europe/Berlin
shared_ids: true
retention_days: 30
events: {mqtt: "mqtt://me:hunter2@broker.example", mqtt_topic: shop}
track: {preset: bytetrack, detector-weights: model.onnx, classes: [car, bus], stride: 2, set: {max_age: 9}}
ignore: [[0, 0], [9, 0], [9, 9]]
sources:
  "d*":
    ground: {points: [[0, 0, 0, 0], [100, 0, 1, 0], [100, 100, 1, 1], [0, 100, 0, 1]]}
  door:
    files: door/*.mp4
    address: rtsp://admin:${DOOR_PASSWORD}@camera.example/main
    start: 2026-03-01 08:00:00
    ignore: [[[50, 50], [90, 50], [90, 90]]]
    lines: {gate: {points: [1, 0, 1, 9], directions: [in, out]}}
"""


def test_a_site_gathers_what_applies_to_a_camera_and_shows_no_password(tmp_path, monkeypatch):
    site = parse_site(SITE, tmp_path / "site.yaml")
    door = site.camera("door")
    assert site.names == ["door"] and door.start == 1772348400 and door.regions.directions == {"gate": ("in", "out")}
    assert len(door.ignore) == 2 and door.ground.error < 1e-9 and site.camera("yard").ground is None
    assert site.options({"config": "a.yaml", "stride": None, "set": ["min_score=0.2"]}) == {
        "config": "a.yaml",
        "detector_weights": tmp_path / "model.onnx",
        "classes": "car,bus",
        "stride": 2,
        "set": {"max_age": "9", "min_score": "0.2"},
    }
    with pytest.raises(ValueError, match="DOOR_PASSWORD"):
        door.address.expanded()
    monkeypatch.setenv("DOOR_PASSWORD", "a@b/c")
    assert door.address.expanded() == "rtsp://admin:a%40b%2Fc@camera.example/main"
    assert "hunter2" not in repr(site) and b"hunter2" not in pickle.dumps(site.without_addresses())


@pytest.mark.filterwarnings("ignore")
def test_a_mutated_site_is_read_or_refused(tmp_path):
    outcomes = check_parser(read_site, SITE.encode(), tmp_path / "a.yaml", count=150)
    assert outcomes["read"] > 5 < outcomes["refused"]


@pytest.mark.parametrize(
    "option", ["detector: own.py:find", "reid: 'os:abort'", "detector: own.py:a.onnx", "scheduler: tcp://127.0.0.1:1"]
)
def test_a_site_file_names_no_code(tmp_path, option):
    with pytest.raises(ValueError, match=r"line 2.*runs no code: give --"):
        parse_site(f"track:\n  {option}\n", tmp_path / "site.yaml")
