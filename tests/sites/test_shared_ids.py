"""Ids across cameras, from files and online."""

import pickle

import numpy as np
import pytest
import torch

from mpt_torch.evaluation.site_simulator import CROSSROADS_CAMERAS, SQUARE_CAMERAS, cars, roughened, walkers
from mpt_torch.sites.clustering import Edges, cluster
from mpt_torch.sites.cross_views import _carried
from mpt_torch.sites.footprints import Foot, footprints
from mpt_torch.sites.ground import feet_of, project
from mpt_torch.sites.joining import share_ids
from mpt_torch.sites.live import SharedIds
from mpt_torch.sites.plan import Plan, field_of_view
from mpt_torch.sites.site_tracks import SiteTracks, read_site_tracks, write_site_tracks
from tests.support.pretend_cuda import on_pretend_cuda
from tests.support.sites import OWNER, agreement, from_files, joiner_of, keep, online, ticks_of, views_of, walker

both_ways = pytest.mark.parametrize("join", [from_files, online])
PASSING = [walker((3, 3), (15, 6)), walker((15, 3), (3, 6))]


@pytest.fixture(scope="module")
def square():
    return views_of(walkers(0, 24, 10), 20)


@both_ways
def test_cameras_of_other_rates_and_starts_agree(join):
    views = views_of(walkers(1, 24, 10), 20, rates=(10, 4, 2), starts=(0, 1.3, 3.1))
    assert agreement(join({name: view._replace(times=view.times + 1.8e9) for name, view in views.items()})) > 0.93


@both_ways
def test_the_unit_and_the_origin_of_the_ground_change_nothing(join, square):
    moved = np.array([[0, -1000, 5e9], [1000, 0, 4e8], [0, 0, 1]])
    other = join({name: view._replace(homography=-moved @ view.homography) for name, view in square.items()})
    assert agreement({name: np.c_[ids[:, 1], other[name][:, 1]] for name, ids in join(square).items()}) > 0.99


@pytest.mark.parametrize(("join", "least"), [(from_files, 0.95), (online, 0.85)])
def test_cars_are_joined_under_a_rough_calibration(join, least):
    views = views_of(cars(0, 40), 40, CROSSROADS_CAMERAS, starts=(0, 0, 0))
    for seed, (name, view) in enumerate(views.items()):
        views[name] = view._replace(homography=roughened(view.homography, feet_of(view.tracks[:, 2:6]), 2, seed))
    assert agreement(join(views)) > least


@pytest.mark.parametrize(("join", "least"), [(from_files, 0.97), (online, 0.9)])
def test_other_views_mend_a_switch(join, least):
    views = views_of(PASSING, 10)
    rows = views["north"].tracks
    late = views["north"].times > 5
    rows[late, 1] = np.unique(rows[:, 1]).sum() - rows[late, 1]
    assert agreement(join(views)) > least


def test_a_gap_is_filled_only_where_another_camera_saw_through_it():
    views = views_of(PASSING[:1], 10, jitter=0.005)
    whole = views["north"]
    views["north"] = keep(whole, np.abs(whole.times - 5) > 1.5)
    views["north"].tracks[views["north"].times > 5, 1] = 9
    north = share_ids(views).views["north"]
    assert set(north.tracks[:, 1]) == {1} and (north.rows < 0).sum() == 15
    np.testing.assert_allclose(north.tracks[:, 2:6], whole.tracks[:, 2:6], atol=4)
    np.testing.assert_allclose(north.times, whole.times)
    assert (share_ids({"north": views["north"]}).views["north"].rows >= 0).all()


@both_ways
def test_other_ground_and_other_classes_are_not_joined(join):
    north, west, east = views_of(PASSING[:1], 10).values()
    east.tracks[:, 7] = 2
    west = west._replace(homography=np.array([[1, 0, 40], [0, 1, 0], [0, 0, 1]]) @ west.homography)
    ids = [set(found[:, 1]) for found in join({"north": north, "west": west, "east": east}).values()]
    assert sorted(map(sorted, ids)) == [[1], [2], [3]]


@both_ways
def test_an_id_is_handed_over_across_a_short_blind_stretch(join):
    north, west, _ = views_of(PASSING[:1], 10).values()
    found = join({"west": keep(west, west.times < 4), "north": keep(north, north.times > 5)})
    assert set(np.concatenate(list(found.values()))[:, 1]) == {1}


@both_ways
def test_appearance_tells_apart_those_whom_places_cannot(join):
    pairs = [
        walker((3, y), (15, y), (4 * n, 4 * n + 8)) for n in range(10) for y in (2 + n % 3 * 2.5, 2.03 + n % 3 * 2.5)
    ]
    views = views_of(
        [walker((3, y), (15, y), (-12, 0)) for y in (2, 4, 6)] + pairs, 56, starts=(-12,) * 3, rates=(2,) * 3
    )
    random = np.random.default_rng(0)
    looks = random.normal(size=(24, 32))
    seen = {
        name: view._replace(
            embeddings=looks[view.tracks[:, OWNER].astype(int)] + random.normal(0, 0.5, (len(view.times), 32))
        )
        for name, view in views.items()
    }
    assert agreement(join(seen)) > agreement(join(views)) + 0.1


def test_the_site_s_tracks_follow_each_person_once(square):
    shared, movers = share_ids(square, first_id=100), walkers(0, 24, 10)
    owners = dict(np.concatenate([view.tracks[view.rows >= 0] for view in shared.views.values()])[:, [1, OWNER]])
    assert sorted(owners) == list(range(100, 110)) and len(set(owners.values())) == 10
    for track_id, owner in owners.items():
        own = shared.tracks.take(shared.tracks.ids == track_id)
        assert np.median(np.hypot(*(own.places - movers[int(owner) - 1].at(own.times)).T)) < 0.4
    assert shared.tracks.cameras.max() == 3
    backwards = share_ids(dict(reversed(square.items())), first_id=100)
    assert all(np.array_equal(view.tracks, backwards.views[name].tracks) for name, view in shared.views.items())


def test_a_glimpse_keeps_its_boxes_but_is_no_track_of_the_site():
    north, west, _ = views_of(PASSING, 10).values()
    stray = keep(west, (west.tracks[:, OWNER] == 2) & (west.times == 2))
    shared = share_ids({"north": keep(north, north.tracks[:, OWNER] == 1), "west": stray})
    assert shared.views["west"].tracks[:, 1].tolist() == [2] and set(shared.tracks.ids) == {1}


@pytest.mark.parametrize("seed", range(6))
def test_any_boxes_give_each_frame_an_id_once(seed, square):
    random, views = np.random.default_rng(seed), {}
    for name, view in square.items():
        view = keep(view, (random.random(len(view.times)) < random.choice([0, 0.01, 0.5, 1])) & (view.times < 8))
        view.tracks[:, 2:6] += random.choice([0, 0, 30, -2000], (len(view.times), 1))  # some are above the horizon
        view.tracks[::17, 4] = view.tracks[::17, 2]
        views[name] = view._replace(size=view.size if seed % 2 else None)
    shared = share_ids(views)
    for name, view in shared.views.items():
        assert len(np.unique(view.tracks[:, :2], axis=0)) == len(view.tracks)
        assert np.array_equal(view.tracks[view.rows >= 0, 2:], views[name].tracks[view.rows[view.rows >= 0], 2:])
    assert np.isfinite(shared.tracks.places).all()
    assert all((found[:, 1] >= 1).all() for found in online(views).values())


def test_live_memory_is_bounded_and_no_id_comes_back():
    views = views_of([walker((3, 3), (15, 6), (12 * n, 12 * n + 4)) for n in range(16)], 192, rates=(2, 2, 2))
    joiner, ended, owners, sizes = joiner_of(views, first_id=50), set(), {}, []
    for number, (time, rows, tracks) in enumerate(ticks_of(views)):
        if number % 40 == 39:
            sizes.append(len(saved := pickle.dumps(joiner)))
            joiner = pickle.loads(saved)
            joiner.remove("east")
            joiner.add("east", views["east"].homography)
        for name, shared in joiner.update(tracks, dict.fromkeys(tracks, time)).items():
            assert 50 <= shared[0, 4] < joiner.next_id and shared[0, 4] not in ended
            owner = views[name].tracks[rows[name][0], OWNER]
            assert owners.setdefault(shared[0, 4], owner) == owner
        ended |= set(joiner.ended)
    assert len(ended) >= 12 and sizes[-1] < 1.02 * sizes[0]


def test_live_tracks_keep_their_kind_and_have_a_place():
    views = views_of(PASSING[:1], 10)
    joiner, (time, _, tracks) = joiner_of(views), list(ticks_of(views))[25]
    shared = joiner.update(
        {"north": torch.tensor(tracks["north"]), "west": tracks["west"], "east": [], "lobby": 7}, time
    )
    shared["north"][:, 0] += 0
    assert (
        shared["north"][0, 4] == shared["west"][0, 4] == 1 and shared["east"].shape == (0, 8) and shared["lobby"] == 7
    )
    places = joiner.places()
    assert places.ids.tolist() == [1] and places.cameras.tolist() == [2]
    np.testing.assert_allclose(places.places, [[9, 4.5]], atol=0.5)


def test_wrong_input_is_named(square):
    joiner, row = joiner_of(square), [[0, 0, 5, 9, 1, 1, 0, 3]]
    with pytest.raises(ValueError, match="'north' needs the time"):
        joiner.update({"north": row}, {"west": 0})
    with pytest.raises(ValueError, match=r"\[K, 8\], not \[1, 5\]"):
        joiner.update({"north": np.ones((1, 5))}, 0)
    with pytest.raises(ValueError, match="embeddings must have"):
        joiner.update({"north": row}, 0, {"north": np.ones((2, 4))})
    with pytest.raises(ValueError, match="cannot be inverted"):
        SharedIds({"door": np.ones((3, 3))})
    with pytest.raises(ValueError, match="north: sharing ids needs the time"):
        share_ids({"north": square["north"]._replace(times=square["north"].times * np.nan)})


def test_a_footprint_is_as_uncertain_as_shaken_feet():
    homography, box = SQUARE_CAMERAS["west"].homography, np.array([[300.0, 40, 320, 90]])
    feet = footprints(torch.tensor(box), torch.tensor(homography)[None], torch.tensor([[360.0, 640]]))[0]
    shaken = project(homography, feet_of(box) + np.random.default_rng(0).normal(0, 2, (20000, 2)))
    np.testing.assert_allclose(feet[Foot.COVARIANCE], np.cov(shaken.T)[[0, 0, 1], [0, 1, 1]], rtol=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_clustering_stops_only_when_no_merge_gains(seed):
    random = np.random.default_rng(seed)
    ticks, edges = random.integers(0, 8, 40), Edges(*random.integers(0, 40, (2, 90)), random.normal(1, 2, 90))
    weights = -0.7 * (ticks[:, None] == ticks) * (1 - np.eye(40))
    np.add.at(weights, (edges.first, edges.second), edges.weight * (edges.first != edges.second))
    np.add.at(weights, (edges.second, edges.first), edges.weight * (edges.first != edges.second))
    groups = cluster(np.arange(40), edges, ticks, 0.7)
    members = 1.0 * (np.unique(groups)[:, None] == groups)
    gains = members @ weights @ members.T
    assert len(members) < 30 and (np.diag(gains) >= 0).all() and (np.triu(gains, 1) < 1e-9).all()


def test_the_scan_is_a_clipped_running_sum():
    random = np.random.default_rng(0)
    evidence, follows, outset = random.normal(0, 3, 500), random.random(500) < 0.9, random.choice([0, -6], 500)
    follows[0], expected = False, []
    for index in range(500):
        expected.append(np.clip(expected[-1] + evidence[index - 1], -6, 6) if follows[index] else outset[index])
    np.testing.assert_allclose(_carried(evidence, follows, outset, 6), expected, atol=1e-4)


def test_the_site_s_tracks_are_read_back(square, tmp_path):
    tracks, path = share_ids(square).tracks, tmp_path / "tracks.ground.csv"
    for written in (tracks._replace(times=tracks.times + 1.8e9 + 0.125), SiteTracks.empty()):
        write_site_tracks(path, [written])
        for read, column in zip(read_site_tracks(path), written, strict=True):
            np.testing.assert_allclose(read, column, rtol=0, atol=1e-3)
    for text, cause in (
        ("time,id\n1,2\n", "no table with the columns"),
        (path.read_text() + "1,2,0,nan,3,1\n", "x_m in row 1"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=cause):
            read_site_tracks(path)


def test_the_plan_shows_what_a_camera_sees_and_who_is_there(square):
    view = square["west"]
    outline = field_of_view(view.homography, view.size, 500.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))
    pixels = project(np.linalg.inv(view.homography), outline)
    np.testing.assert_allclose(sorted(pixels.round().tolist()), [[0, 0], [0, 360], [640, 0], [640, 360]])
    plan = Plan(share_ids(square).tracks, {"west": (view.homography, view.size)}, 320, 240)
    assert (plan.draw(10)[30:] != plan.draw(99)[30:]).any() and (plan.draw(50)[30:] == plan.draw(99)[30:]).all()


def share_on_a_gpu():
    views = views_of(PASSING, 2, rates=(2, 2, 2), starts=(3, 3, 3))
    ours, theirs = joiner_of(views), joiner_of(views, device="cuda")
    for time, _, tracks in ticks_of(views):
        looks = {name: np.eye(2, 4)[: len(rows)] for name, rows in tracks.items()}
        expected, found = ours.update(tracks, time, looks), theirs.update(tracks, time, looks)
        assert all(np.array_equal(expected[name], found[name]) for name in tracks)
    theirs.remove("east")
    assert theirs.places().ids.tolist() == [1, 2]


def test_live_ids_follow_the_rules_of_a_gpu():
    on_pretend_cuda(share_on_a_gpu)
