"""The page's edits change a source's lines, zones and areas, and not another character of the site file."""

import random

import pytest
import yaml

from mpt_torch.service.editing import ConflictError, add_region, remove_region
from mpt_torch.sites.site_file import read_site

BLOCKS = """\
# Our shop
timezone: Europe/Berlin   # not UTC
sources:
  door:
    address: rtsp://admin:${PASSWORD}@camera.example/main  # the front
    lines:
      # towards the till
      gate: [1, 2, 3, 4]  # measured
    ignore:
    - [[0, 0], [5, 0], [5, 5]]  # a poster

  # The yard
  yard: {address: "0", zones: {bins: [0, 0, 9, 0, 9, 9]}}
retention_days: 3
"""
LAYOUTS = {
    "blocks": BLOCKS,
    "windows": "\ufeff" + BLOCKS.replace("\n", "\r\n"),
    "tabs": "sources:\n\tdoor:\n\t\taddress: '0' # one\n\t\tLines:\n\t\tignore: [[0, 0], [5, 0], [5, 5]]",
    "json": '{"sources": {"door": {"address": "0", "lines": {}, "ignore": {"poster": [0, 0, 5, 0, 5, 5]}}}}',
    "long lists": yaml.safe_dump(yaml.safe_load(BLOCKS)),
    "folded": "---\nsources:\n  door:\n    address: >-\n      rtsp://camera.example/\n  yard:\n    address: '1'\n",
}
NAMES = ["a", "no", "1", "Tür 2", "<b>", "x: y", "#", "${HOME}", "a\\", "it's", "*a", "}, address: x, b: {", "~", "<<"]
TRIANGLE = [[10, 10], [20.5, 10], [20, 30]]


def regions_of(path):
    door = read_site(path).camera("door")
    named = [("line", door.regions.lines), ("zone", door.regions.zones)]
    found = [(kind, name, points.tolist()) for kind, own in named for name, points in own.items()]
    return sorted(found + [("ignore", "", area.tolist()) for area in door.ignore])


def the_rest(path):
    content = yaml.safe_load(path.read_text("utf-8").expandtabs(4))
    content["sources"]["door"] = content["sources"]["door"]["address"]
    return content, [line.partition("# ")[2] for line in path.read_text("utf-8").splitlines() if "# " in line]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_edits_change_nothing_else(layout, tmp_path):
    (path := tmp_path / "site.yaml").write_bytes(LAYOUTS[layout].encode())
    chance, expected, rest = random.Random(layout), regions_of(path), the_rest(path)
    for step, name in enumerate(NAMES * 2):
        kind, name = chance.choice(["line", "zone", "ignore"]), name + "2" * (step >= len(NAMES))
        points = [[x + step, y] for x, y in TRIANGLE[: 2 if kind == "line" else 3]]
        add_region(path, "door", kind, name, points)
        expected.append((kind, "" if kind == "ignore" else name, points))
        while expected and chance.random() < 0.45:
            remove_region(path, "door", *expected.pop(chance.randrange(len(expected))))
        assert regions_of(path) == sorted(expected) and the_rest(path) == rest
    assert (b"\r" in path.read_bytes()) == (layout == "windows")


def test_an_edit_reads_as_if_typed_and_is_undone_to_the_byte(tmp_path):
    (real := tmp_path / "real.yaml").write_text(BLOCKS)
    real.chmod(0o640)
    (path := tmp_path / "site.yaml").symlink_to(real)
    add_region(path, "door", "line", "back door", TRIANGLE[:2])
    assert path.read_text() == BLOCKS.replace("measured\n", "measured\n      back door: [10, 10, 20.5, 10]\n")
    add_region(path, "door", "zone", "till", TRIANGLE)
    remove_region(path, "door", "line", "back door", [])
    remove_region(path, "door", "zone", "till", [])
    assert real.read_text() == BLOCKS and path.is_symlink() and real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("text", "source", "name", "message"),
    [
        (BLOCKS, "door", "gate", "of that name already"),
        (BLOCKS, "attic", "a", "no such source"),
        (BLOCKS + "[", "door", "a", "has a fault"),
        ("sources: {a: {lines: &both {x: [1, 2, 3, 4]}}, door: {lines: *both}}", "door", "y", "by hand"),
    ],
)
def test_an_edit_that_does_not_fit_changes_nothing(text, source, name, message, tmp_path):
    (path := tmp_path / "site.yaml").write_text(text)
    with pytest.raises(ConflictError, match=message):
        add_region(path, source, "line", name, TRIANGLE[:2])
    assert path.read_text() == text and list(tmp_path.iterdir()) == [path]
