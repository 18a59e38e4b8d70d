"""What a site file does to live sources: areas to ignore, places on the ground and shared ids."""

import numpy as np
import pytest

from mpt_torch import track_frames
from mpt_torch.io.tables.mot import read_extras, read_result
from mpt_torch.sites.site_file import parse_site
from mpt_torch.streams.pipeline import LivePipeline
from mpt_torch.streams.recording import Recorder
from tests.support.commands import mpt
from tests.support.own_detectors import QUICK, QUICK_FLAGS, SOURCE, detect, true_boxes, write_blocks
from tests.support.serving import Camera, whole_file
from tests.support.streaming import Collected, Scripted
from tests.support.walking import options_for, passages

GROUND = "ground: {homography: [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 1]]}"
TOP = "ignore: [[0, 0], [160, 0], [160, 45], [0, 45]]"


def test_track_frames_ignores_and_places(tmp_path):
    (site := tmp_path / "site.yaml").write_text(f"sources: {{a: {{{TOP}, {GROUND}}}}}")
    frames = list(track_frames(write_blocks(tmp_path / "a.mp4"), site=site, detector=detect, **QUICK))
    assert len(frames) == 12
    for frame in frames:
        assert frame.tracks[:, 6:].tolist() == [[2, 1]]  # the blue block, as the detector's second
        x1, _, x2, y2 = true_boxes(frame.number)[1]
        assert [*frame.extras["x_m"], *frame.extras["y_m"]] == pytest.approx([(x1 + x2) / 100, y2 / 50], abs=0.05)


def test_track_frames_knows_the_pieces_of_a_recording(tmp_path):
    pieces = [write_blocks(tmp_path / f"door/{number}.mp4", 4) for number in (1, 2)]
    (site := tmp_path / "site.yaml").write_text(
        f"track: {{render: true}}\nsources: {{door: {{files: door/*.mp4, {GROUND}}}}}"
    )
    with pytest.raises(ValueError, match="door has 2 pieces"):
        track_frames("door", site=site)
    pieces[0].unlink()
    for source in ("door", pieces[1]):
        assert ["x_m" in frame.extras for frame in track_frames(source, site=site, detector=detect, **QUICK)] == [
            True
        ] * 4


def test_the_files_addresses_are_followed(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(SOURCE)
    with Camera(whole_file(write_blocks(tmp_path / "a.mp4").read_bytes())) as camera:
        monkeypatch.setenv("PORT", str(camera.port))
        (site := tmp_path / "site.yaml").write_text(
            f"sources: {{door: {{address: 'http://127.0.0.1:${{PORT}}/a', {TOP}, {GROUND}}}}}"
        )
        flags = ["--detector", f"{tmp_path / 'own.py'}:detect", "--format", "csv", *QUICK_FLAGS]
        mpt("track", "--site", site, "-o", tmp_path / "out", *flags)
        frames = list(track_frames("door", site=site, detector=detect, **QUICK))
    assert set(read_result(tmp_path / "out/door.csv").tracks[:, 7]) == {2}
    places = read_extras(tmp_path / "out/door.csv", ["x_m"])["x_m"]
    np.testing.assert_allclose(places, [frame.extras["x_m"][0] for frame in frames], atol=1e-3)


def test_shared_ids_agree_between_cameras_and_are_not_used_again_after_a_restart(tmp_path):
    site, runs = parse_site(f"shared_ids: true\nsources: {{a: {{{GROUND}}}, b: {{{GROUND}}}}}", tmp_path / "s.yaml"), []
    for _ in range(2):
        with Recorder(tmp_path, "csv") as recorder:
            used, frames, seen = {name: recorder.open(name) for name in "abc"}, passages(), Collected()
            with LivePipeline(options_for(tmp_path), [recorder, seen], 3, site, recorder.highest_id() + 1) as pipeline:
                pipeline.add(*(Scripted(name, frames) for name in "abc"), used=used)
                while not pipeline.finished:
                    pipeline.tick()
        assert seen["a"][20].tracks[0, 4] == seen["b"][20].tracks[0, 4]
        assert seen["c"][20].tracks[0, 4] == len(runs) + 1  # it has no ground, and so ids of its own
        runs.append({id for name in "ab" for result in seen[name] for id in result.tracks[:, 4]})
    assert max(runs[0]) < min(runs[1])
