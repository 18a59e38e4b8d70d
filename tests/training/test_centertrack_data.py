"""CenterTrack++'s labels, and its cache of frames."""

import os
import time

import pytest
from PIL import Image

from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.training.centertrack import unpacking as frame_cache
from mpt_torch.training.centertrack.unpacking import load_sequences, read_labels


def sequence(folder, truth, labels=""):
    for name in ("gt", "img1"):
        (folder / name).mkdir(parents=True)
    Image.new("RGB", (64, 64)).save(folder / "img1/1.png")
    (folder / "gt/gt.txt").write_text(truth)
    if labels:
        (folder / "gt/labels.txt").write_text(labels)
    return read_sequence(folder)


@pytest.mark.parametrize(
    ("truth", "labels"),
    [
        ("1,1,5,5,9,20,1,1,\n1,2,5,5,9,20,1,1,0.1\n1,3,5,5,9,20,1,1,0.9\n", ""),
        ("1,1,5,5,9,20,1,1,1\n1,2,5,5,9,20,1,1,0.1\n1,3,5,5,9,20,1,1,\n", ""),
        ("visibility,frame,id,x1,y1,x2,y2\n1,1,1,5,5,9,20\n0.1,1,2,5,5,9,20\n1,1,3,5,5,9,20\n", ""),
        ("1,1,5,5,9,20,1,3,1\n1,2,5,5,9,20,1,3,0.1\n1,3,5,5,9,20,1,3,1\n", ""),
        ("1,1,5,5,9,20,1,2,1\n1,2,5,5,9,20,1,1,1\n1,3,5,5,9,20,1,2,1\n", "car\nperson\n"),
    ],
    ids=["first cell empty", "last cell empty", "by name", "an own label", "named labels"],
)
def test_the_visible_people_are_learnt(tmp_path, truth, labels):
    assert read_labels(sequence(tmp_path, truth, labels))[:, [1, 6]].tolist() == [[1, 1], [3, 1]]


def test_training_cleans_the_cache_but_spares_what_may_be_in_use(tmp_path, monkeypatch):
    def leave(folder, days, size=0):
        folder.mkdir(exist_ok=True)
        (folder / "9.jpg").write_bytes(bytes(size))
        os.utime(folder, (time.time() - days * 86400,) * 2)

    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(frame_cache, "_MOST_BYTES", 25_000)
    paths = [sequence(tmp_path / "walk", "1,1,5,5,9,20\n").path]
    own = load_sequences(paths, (32, 32))[0].folder
    leave(own, 90)
    left = {"running": (0.5, 10_000), "recent": (2, 10_000), "too much": (3, 10_000), "small": (29,), "old": (31,)}
    for name, state in (left | {".partial-killed": (2,), ".partial-filling": (0,)}).items():
        leave(own.with_name(name), *state)
    load_sequences(paths, (32, 32))
    assert {path.name for path in own.parent.iterdir()} == {own.name, "running", "recent", "small", ".partial-filling"}
