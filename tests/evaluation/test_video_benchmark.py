"""`mpt bench --case video`, with its commands run in this process."""

from itertools import islice

import numpy as np
from typer.testing import CliRunner

from mpt_torch.evaluation.benchmarks import video, video_baselines
from mpt_torch.io.video.decoding import decode_frames, read_frames
from tests.support.commands import mpt
from tests.support.footage import encode, panning


def test_every_contender_runs_and_is_scored(shared, tmp_path, monkeypatch):
    def run(command, output):
        _, module, *arguments = map(str, [*command.arguments, "-o", output])
        if module == "mpt_torch":
            mpt(*arguments, "--no-compile")
        else:
            CliRunner().invoke(video_baselines.app, arguments, catch_exceptions=False)
        return video.Cost(2.0, 1.0, 100.0)

    monkeypatch.setattr(video.Command, "run", run)
    pets, cut = shared / "data/MOT15/PETS09-S2L1", tmp_path / "cut"
    (cut / "gt").mkdir(parents=True)
    encode(cut / "video.mp4", [image for _, image in islice(read_frames(pets / "video.avi"), 3)], preset="ultrafast")
    rows = [line for line in (pets / "gt/gt.txt").read_text().splitlines() if int(line.split(",")[0]) <= 3]
    (cut / "gt/gt.txt").write_text("\n".join(rows))
    (cut / "seqinfo.ini").write_text("[Sequence]\nname=cut\n")
    weights = {"--detector-weights": shared / "weights/yolox_nano_coco.pth"}
    weights["--reid-weights"] = shared / "weights/osnet_x0_25_msmt17.pth"
    contenders, alone, long = dict(video.measure_video([cut], weights, repeat=2, alone=[cut])).values()
    *trackers, floor, decoding = contenders.values()
    assert list(contenders)[:3] == ["fast", "balanced", "accurate"]
    assert (list(alone), decoding["times decoding"]) == (["balanced", "decoding alone"], 1)
    assert min(row["HOTA"] for row in trackers) > 30
    assert (floor["HOTA"], floor["frames/s"]) == ("", 1.5)
    assert [row["frames/s"] for row in long.values()] == [1.5, 3, 3]


def test_a_process_is_timed_in_the_checkout_that_is_named(tmp_path):
    (tmp_path / "other.py").write_text("import sys, time; held = b'x' * 2**27; time.sleep(0.5); open(sys.argv[2], 'w')")
    cost = video.Command(["-m", "other"], tmp_path, cores=1).run(tmp_path / "out")
    assert (tmp_path / "out").exists()
    assert cost.seconds > 0.5
    assert cost.megabytes > 128


def test_a_looped_video_repeats_its_frames_at_an_even_pace(tmp_path):
    source = encode(tmp_path / "once.mp4", panning(10))
    frames = list(decode_frames(video.loop_video(source, tmp_path / "thrice.mp4", 3)))
    np.testing.assert_allclose([frame.time for frame in frames], np.arange(30) / 25, atol=1e-9)
    assert np.array_equal(frames[24].image, frames[4].image)
