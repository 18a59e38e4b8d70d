"""What a site file changes in a job on stored sources."""

import numpy as np
import pytest

from mpt_torch import track_files
from mpt_torch.archive.records import provenance_of
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.tables.mot import read_result
from mpt_torch.sites.site_tracks import SITE_TRACKS, read_site_tracks
from tests.support.archives import files_in, write_detections
from tests.support.commands import mpt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GROUND = "ground: {homography: [[0.02, 0, %g], [0, 0.02, 0], [0, 0, 1]]}"


@pytest.mark.parametrize("preset", ["default", "bytetrack"])
def test_ignoring_an_area_is_as_if_its_detections_were_not_there(tmp_path, preset, small_rounds):
    rows = simulate(1, 8, 50).detections
    edge = np.median(centres := (rows[:, 1] + rows[:, 3]) / 2) + 0.01
    write_detections(tmp_path / "all.txt", rows)
    write_detections(tmp_path / "some.txt", rows[centres > edge])
    (site := tmp_path / "site.yaml").write_text(f"ignore: [[[-1e4, -1e4], [{edge}, -1e4], [{edge}, 1e4], [-1e4, 1e4]]]")
    found = track_files(tmp_path / "all.txt", site=site, preset=preset, compile=False)["all"]
    assert len(found) and found == track_files(tmp_path / "some.txt", preset=preset, compile=False)["some"]


def test_only_what_shapes_a_result_does_it_again_and_the_command_line_overrules_the_file(tmp_path):
    write_detections(tmp_path / "cam.txt", simulate(0, 2, 12).detections)
    site, text = tmp_path / "site.yaml", "track: {format: csv, compile: no, set: {frame_rate: 10}}\nsources:\n  cam:\n"

    def run(more, *flags):
        site.write_text(text + "".join(f"    {line}\n" for line in more))
        return mpt("track", tmp_path / "cam.txt", "--site", site, "-o", tmp_path / "out", *flags)

    assert "1 done" in run([]) and "1 skipped" in run(["lines: {gate: [0, 0, 9, 9]}"])
    assert "by the site file" in run(["start: 2026-03-01T08:00:00Z"])
    tracks, times, _ = read_result(tmp_path / "out/cam.csv")
    assert np.allclose(times - 1772352000, (tracks[:, 0] - 1) / 10, atol=1e-5)
    assert "1 done" in run([GROUND % 0]) and "score,x_m,y_m" in (tmp_path / "out/cam.csv").read_text()
    assert "cam.txt: " in run([], "--format", "mot")


def write_views(folder, first):
    """Three seconds of walkers, whom the cameras number in another order. One more comes at frame 100."""
    for name, shift, lanes in (("east", 0, (0, 1, 2, 3)), ("west", 100, (3, 2, 1, 0))):
        frames = range(first, first + 90)
        boxes = [(f, 2 * f + 200 - shift, 200 * n) for f in frames for n in lanes if n or f >= 100]
        rows = np.array([(f - first + 1, x, y, x + 30, y + 85, 0.9) for f, x, y in boxes])
        write_detections(folder / name / f"20260301_0800{first // 30:02}.txt", rows)


def test_cameras_share_ids_which_stay_as_pieces_come(tmp_path):
    sources = "".join(f"  {name}: {{files: {name}, {GROUND % x}}}\n" for name, x in (("east", 0), ("west", 2)))
    (site := tmp_path / "site.yaml").write_text(f"shared_ids: true\nsources:\n{sources}")
    command, out = ("track", "--site", site, "-o", tmp_path / "out", "--no-compile"), tmp_path / "out"

    def ids_by_lane():
        found = [read_result(out / f"{name}.txt").tracks for name in ("east", "west")]
        return sorted({(round(row[3] / 200), row[1]) for tracks in found for row in tracks.tolist()})

    write_views(tmp_path, 1)
    assert "3 ids across 2 cameras" in mpt(*command)
    before, files = ids_by_lane(), files_in(out)
    assert len(before) == 3 and provenance_of(out / "west.txt").shared_ids
    assert "across" not in mpt(*command) and files_in(out) == files
    write_views(tmp_path, 91)
    mpt(*command)
    assert ids_by_lane() == [(0, 4), *before] and set(read_site_tracks(out / SITE_TRACKS).ids) == {1, 2, 3, 4}
    assert sorted(files_in(out)) == sorted(files)
