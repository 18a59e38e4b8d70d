"""A camera is one source across restarts and kills, in every format."""

import json
import shutil
import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest

from mpt_torch.io.tables.mot import read_result
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.sites.site_file import parse_site
from mpt_torch.streams.parts import Rows, expire_parts, join_parts, list_parts, write_part
from mpt_torch.streams.pipeline import LivePipeline
from mpt_torch.streams.recording import Recorder
from mpt_torch.streams.stored_cameras import camera_of, find_cameras
from tests.support.streaming import Scripted
from tests.support.walking import options_for, passages

START = 1_800_000_000.0
GROUND = "sources: {door: {ground: {homography: [[0.1, 0, 0], [0, 0.1, 0], [0, 0, 1]]}}}"


def run(output, format, frames, killed=None, site="", blur=False):
    """Track `door`. `killed` gets the folder as a kill after the last save would leave it."""
    recorder, site = Recorder(output, format, blur), parse_site(site, output / "site.yaml")
    used = {"door": recorder.open("door")}
    with LivePipeline(options_for(output, blur=blur), [recorder], site=site) as pipeline:
        pipeline.add(Scripted("door", frames), used=used)
        while not pipeline.finished:
            pipeline.tick()
        recorder.save()
        if killed:
            shutil.copytree(output, killed)


@pytest.mark.parametrize("format", [*SUFFIXES, None])
def test_three_runs_of_which_one_is_killed_are_one_source(format, tmp_path):
    run(tmp_path / "a", format, passages(1, START))
    run(tmp_path / "a", format, passages(1, START + 100), killed=(output := tmp_path / "b"))
    before = find_cameras(output)[0].read()
    run(output, format, passages(1, START + 200))

    (camera,) = find_cameras(output)
    rows = camera.read()
    assert (camera.name, camera.size, camera.still.exists()) == ("door", (96, 160), True)
    np.testing.assert_allclose(rows.coverage - START, [[0, 2.9], [100, 102.9], [200, 202.9]], atol=1e-5)
    np.testing.assert_allclose(
        rows.times - START, [100 * own + at / 10 for own in range(3) for at in range(23)], atol=1e-5
    )
    np.testing.assert_array_equal(before.tracks, rows.tracks[:46])
    assert (np.diff(rows.tracks[:, 0]) > 0).all()
    assert np.unique(rows.tracks[:, 1], return_counts=True)[1].tolist() == [23] * 3
    assert rows.tracks[23, :2].tolist() == [31, 2]  # a clean end skips nothing
    if format:
        path = output / f"door{SUFFIXES[format]}"
        assert sorted(output.iterdir()) == [output / ".mpt", path] and camera_of(path) == camera
        assert len(read_result(path).tracks) == 69


@pytest.mark.parametrize("format", ["mot", "csv", "jsonl"])
@pytest.mark.parametrize("kept", [-9, 70, 20])
def test_a_torn_row_is_cut_off_before_the_next_run_goes_on(format, kept, tmp_path):
    run(tmp_path, format, passages(1, START))
    path = tmp_path / f"door{SUFFIXES[format]}"
    path.write_bytes((torn := path.read_bytes()[:kept]) + bytes(30))
    with pytest.warns(match="half-written row"):
        run(tmp_path, format, passages(1, START + 100))
    assert len(find_cameras(tmp_path)[0].read().tracks) == max(torn.count(b"\n") - (format == "csv"), 0) + 23


def test_a_second_run_is_refused_and_touches_nothing(tmp_path):
    with Recorder(tmp_path, "csv") as first, Recorder(tmp_path, "mot") as second:
        first.open("door")
        with pytest.raises(ValueError, match="another run is writing door"):
            second.open("door")
        second.open("yard")
    run(tmp_path, "csv", passages())


def test_ids_go_on_from_a_file_without_a_journal_which_is_kept(tmp_path):
    (tmp_path / "door.txt").write_text(old := "1,41,5,5,10,20,0.9,-1,-1,-1\n")
    with pytest.warns(match="set aside"):
        run(tmp_path, "mot", passages())
    assert (tmp_path / "door.1.txt").read_text() == old and camera_of(tmp_path / "door.1.txt") is None
    assert set(find_cameras(tmp_path)[0].read().tracks[:, 1]) == {42}


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_ground_and_another_format_may_come_later(format, tmp_path):
    run(tmp_path, "jsonl", passages(1, START))
    run(tmp_path, format, passages(1, START + 100))
    with warnings.catch_warnings(action="ignore"):
        run(tmp_path, format, passages(1, START + 200), site=GROUND)
    assert len(find_cameras(tmp_path)[0].read().tracks) == 69
    if format == "parquet":
        assert pq.read_table(tmp_path / "door.parquet")["x_m"].null_count == 23
    else:
        assert (tmp_path / "door.csv").read_text().splitlines()[0].endswith("score,x_m,y_m")


def test_parts_that_a_kill_left_beside_their_joined_file_count_once(tmp_path):
    run(tmp_path / "a", "parquet", passages(1, START), killed=(output := tmp_path / "b"))
    shutil.copy(tmp_path / "a/door.parquet", output)
    assert len(find_cameras(output)[0].read().tracks) == 23
    run(output, "parquet", passages(1, START + 5))
    assert len(pq.read_table(output / "door.parquet")) == 46


def test_results_that_were_taken_away_leave_no_empty_scene(tmp_path):
    run(tmp_path, "csv", passages(1, START))
    (tmp_path / "door.csv").unlink()
    assert find_cameras(tmp_path) == []
    run(tmp_path, "csv", passages(1, START + 100))
    rows = find_cameras(tmp_path)[0].read()
    assert len(rows.coverage) == 1 and set(rows.tracks[:, 1]) == {2}


def test_a_broken_connection_is_a_gap_and_an_empty_scene_is_not(tmp_path):
    frames = passages(1, START)[23:] + passages(1, START + 2, 50, connection=2)[23:]
    run(tmp_path, "parquet", frames, blur=True)
    (camera,) = find_cameras(tmp_path)
    np.testing.assert_allclose(camera.read().coverage - START, [[2.3, 2.9], [4.3, 4.9]], atol=1e-5)
    assert camera.still_is_blurred and len(pq.read_table(tmp_path / "door.parquet")) == 0


def test_a_journal_of_a_later_release_is_refused(tmp_path):
    run(tmp_path, None, passages())
    path = tmp_path / "cameras/door/camera.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="has version 2"):
        Recorder(tmp_path, None).open("door")


def test_parts_hold_each_row_once_however_they_are_joined_and_expire_by_the_hour(tmp_path):
    random, now, times = np.random.default_rng(0), START, []

    def stored():
        return [time for part in list_parts(tmp_path)[0] for time in pq.read_table(part.path)["time"].to_pylist()]

    for frame in range(1, 60):
        times.append(now := now + random.choice([2, 20, 900]))
        write_part(tmp_path, [Rows(np.array([[frame, 1, 0, 0, 9, 9, 1, 0.0]]), np.array([now]), {})], {})
        if random.random() < 0.3:
            before = {path: path.read_bytes() for path in tmp_path.iterdir()}
            join_parts(tmp_path, now)
            for path, content in list(before.items())[:: random.integers(1, 4)]:  # as if it was killed meanwhile
                path.write_bytes(content)
            assert stored() == times
    join_parts(tmp_path, now + 3600)
    assert len(list(tmp_path.iterdir())) == len({time // 3600 for time in times}) > 2
    expire_parts(tmp_path, START + 7300)
    assert stored() == [time for time in times if time >= START + 7200]


def test_a_damaged_part_costs_only_its_own_rows(tmp_path):
    for at in range(3):
        run(tmp_path, None, passages(1, START + 5 * at))
    list_parts(folder := tmp_path / "cameras/door/tracks")[0][1].path.write_bytes(b"PAR1")
    with pytest.warns(match="is damaged, and its rows are left out"):
        assert len(find_cameras(tmp_path)[0].read().tracks) == 46
    with pytest.warns(match="set aside"):
        join_parts(folder, START + 9999)
    assert len(find_cameras(tmp_path)[0].read().tracks) == 46


def test_parts_whose_extras_differ_in_shape_are_joined(tmp_path):
    for frame, points in ((1, 17), (2, 5)):
        extras = {"keypoints": np.ones((1, points, 3), np.float32)}
        write_part(tmp_path, [Rows(np.array([[frame, 1, 0, 0, 9, 9, 1, 0.0]]), np.array([START]), extras)], {})
    join_parts(tmp_path, START + 60)
    first, second = pq.read_table(*tmp_path.iterdir()).to_pylist()
    assert (len(first["keypoints"]), second["keypoints"], len(second["keypoints_"])) == (17, None, 5)
