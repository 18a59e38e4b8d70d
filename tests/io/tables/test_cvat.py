"""Results for CVAT, held against what its importer does with them."""

from xml.etree import ElementTree

import numpy as np
import pytest

from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import TrackWriter


def shown_by_cvat(path, length):
    """The frames in which each track is seen: from a key frame on, until one that is outside."""
    root, shown = ElementTree.parse(path).getroot(), {}
    assert (root.tag, root.findtext("version")) == ("annotations", "1.1")
    labels = [name.text for name in root.findall("meta/task/labels/label/name")]
    for track in root.findall("track"):
        keys = {int(box.attrib["frame"]): box.attrib["outside"] == "1" for box in track}
        assert list(keys) == sorted(keys) and len(keys) == len(track) and set(keys) <= set(range(length))
        assert all((box.attrib["keyframe"], box.attrib["occluded"]) == ("1", "0") for box in track)
        assert track.attrib["label"] in labels
        latest = ((frame, max(key for key in keys if key <= frame)) for frame in range(min(keys), length))
        shown[int(track.attrib["id"]), track.attrib["label"]] = [frame for frame, key in latest if not keys[key]]
    return shown


def written(path, rows, names=None, frames=None):
    with TrackWriter(path, "cvat", names, frames) as writer:
        for part in np.array_split(np.array(rows, float).reshape(-1, 8), 3):
            writer.write(part)
    return path


@pytest.mark.parametrize("first", [0, 1])
def test_a_track_is_shown_in_its_frames_and_no_others(tmp_path, first):
    present = np.random.default_rng(first).random((12, 4)) < 0.6
    present[[0, -1], 0] = True
    rows = [[at + first, own + 1, at, 5, at + 20.25, 50, 1, own % 2] for at, own in np.argwhere(present)]
    names = {0: "person", 1: 'R&D "van" <é>'}
    path = written(tmp_path / "a.xml", rows, names, range(first, first + 12))
    assert shown_by_cvat(path, 12) == {
        (own + 1, names[own % 2]): list(present[:, own].nonzero()[0]) for own in range(4)
    }
    result = mot.read_result(path)
    np.testing.assert_array_equal(result.tracks, np.add(rows, [1 - first, 0, 0, 0, 0, 0, 0, 0]))
    assert result.class_names == names


def test_cvat_fills_the_frames_that_a_stride_skipped_and_a_track_has_one_label(tmp_path):
    rows = [[frame, 1, 0, 0, 9, 9, 1, 7 if frame == 1 else 2] for frame in (1, 4, 7, 13)]
    path = written(tmp_path / "a.xml", rows, {2: "car", 7: "truck"}, range(1, 17, 3))
    assert shown_by_cvat(path, 16) == {(1, "car"): [0, 1, 2, 3, 4, 5, 6, 12]}
    assert shown_by_cvat(written(tmp_path / "b.xml", []), 16) == {}


def test_boxes_in_0_to_1_are_refused(tmp_path):
    with pytest.raises(ValueError, match="CVAT needs boxes in pixels"):
        written(tmp_path / "a.xml", [[1, 1, 0.1, 0.1, 0.2, 0.4, 1, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><annotations/>', "no DOCTYPE"),
        ('<annotations><image id="0"/></annotations>', 'export the task as "CVAT for video"'),
        ('<annotations>\n<track id="0"/></annotations>', "line 2: the attribute 'label' is missing"),
        ("<annotations>", "cannot be read as XML"),
    ],
)
def test_other_xml_is_refused(tmp_path, text, message):
    (tmp_path / "a.xml").write_text(text)
    with pytest.raises(ValueError, match=message):
        mot.read_tracks(tmp_path / "a.xml")
