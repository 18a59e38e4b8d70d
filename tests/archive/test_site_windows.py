"""Ids shared a window at a time, against the same tracks joined at once."""

import numpy as np
import pytest

from mpt_torch.archive import site_windows, stores
from mpt_torch.archive.site_windows import Camera, join_in_windows
from mpt_torch.archive.stores import Store
from mpt_torch.evaluation.site_simulator import walkers
from tests.support.sites import OWNER, agreement, from_files, views_of


@pytest.fixture(scope="module")
def views():
    found = views_of(walkers(0, 90, 30), 90)
    order = {name: np.argsort(view.times, kind="stable") for name, view in found.items()}
    return {n: view._replace(tracks=view.tracks[order[n]], times=view.times[order[n]]) for n, view in found.items()}


@pytest.fixture
def join(views, tmp_path, monkeypatch):
    """Joins the cameras up to their `ends`, after whatever was joined before. `sizes` has each window's rows."""
    for name, value in {"WINDOW_SECONDS": 15, "WINDOW_ROWS": 300, "CONTEXT_SECONDS": 9, "CONTEXT_ROWS": 60}.items():
        monkeypatch.setattr(site_windows, f"_{name}", value)
    monkeypatch.setattr(stores, "ROWS", 200)
    share_ids, made = site_windows.share_ids, [None]

    def watched(seen, **options):
        run.sizes.append(sum(len(view.tracks) for view in seen.values()))
        return share_ids(seen, **options)

    def run(**ends):
        cameras, run.sizes = {}, []
        for name, end in ends.items():
            view, own = views[name], Store.begun(tmp_path / name / "own")
            own.append("tracks", view.tracks[view.times < end][:, :9])
            cameras[name] = Camera(own, view.homography.tolist(), view.size, view.times[view.times < end].__getitem__)
        folder = tmp_path / "joined" / str(len(made))
        join_in_windows(cameras, made[-1], Store.begun(folder), lambda *_: None)
        made.append(store := Store.opened(folder))
        assert list(folder.parent.iterdir()) == [folder]
        assert len(np.unique(store["site"][:, :2], axis=0)) == len(store["site"])
        return {name: np.array(store[f"given {name}"]) for name in ends}

    monkeypatch.setattr(site_windows, "share_ids", watched)
    return run


def quality(views, given):
    return agreement({name: np.c_[views[name].tracks[:, OWNER], ids][ids > 0] for name, ids in given.items()})


def test_windows_are_as_good_as_the_whole(views, join):
    given = join(north=99, west=99, east=99)
    assert len(join.sizes) > 3 and max(join.sizes) < 0.6 * sum(map(len, given.values()))
    assert quality(views, given) > agreement(from_files(views)) - 0.02


def test_added_pieces_cost_their_own_work_and_change_no_earlier_id(views, join):
    before = join(north=30, west=30, east=30)
    for end in (41, 42, 70, 80, 99):
        given = join(north=end, west=end, east=end)
        for name, ids in before.items():
            np.testing.assert_array_equal(given[name][: len(ids)], ids)
        before = given
    assert len(join.sizes) == 1 and join.sizes[0] < 0.35 * sum(map(len, given.values()))
    assert quality(views, given) > 0.93
    assert all(map(np.array_equal, join(north=99, west=99, east=99).values(), given.values())) and not join.sizes


@pytest.mark.parametrize("late", [{}, {"east": 40}], ids=["a new camera", "one that lags"])
def test_a_camera_that_comes_late_takes_the_ids_of_the_others(views, join, late):
    before, given = join(north=99, west=99, **late), join(north=99, west=99, east=99)
    assert np.mean(given["north"] == before["north"]) > 0.9 and quality(views, given) > 0.95


def test_a_store_that_was_cut_short_does_not_count(tmp_path):
    (store := Store.begun(tmp_path / "a")).append("rows", np.ones((5, 2)))
    assert Store.opened(store.folder) is None
    store.seal({"name": "door"})
    assert Store.opened(store.folder).about == {"name": "door"}
    (store.folder / "0.rows").write_bytes(b"short")
    assert Store.opened(store.folder) is None
