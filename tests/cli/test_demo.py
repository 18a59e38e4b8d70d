import csv
import json

import numpy as np
import pytest

from mpt_torch.evaluation.simulator import paint_frame, simulate
from mpt_torch.evaluation.site_demo import write_site
from mpt_torch.io.sources.source import is_render
from mpt_torch.io.video.decoding import decode_frames
from tests.support.commands import combined_scores, mpt


def test_the_demo_leaves_scenes_for_the_other_commands_and_destroys_nothing(tmp_path):
    demo, scenes = tmp_path / "demo", tmp_path / "demo/scenes"
    mine = [demo / "demo.png", demo / "crowd.txt", scenes / "crowd/gt/gt.txt"]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    with pytest.warns(UserWarning, match="set aside"):
        mpt("demo", "-o", demo, "--frames", 4, "--seed", 1)
    aside = [demo / "demo.1.png", demo / "crowd.1.txt", scenes / "crowd.1/gt/gt.txt"]
    assert [path.read_text() for path in aside] == ["mine"] * 3
    for path in (*aside[:2], scenes / "crowd.1"):
        path.rename(tmp_path / path.name)
    files = set(demo.rglob("*"))
    mpt("demo", "-o", demo, "--frames", 8)
    assert set(demo.rglob("*")) == files

    video = scenes / "quiet/quiet.mp4"
    error = np.abs(next(decode_frames(video)).image.astype(int) - paint_frame(simulate(0, 6, 8, camera_motion=0), 1))
    assert error.mean() < 3 and (error > 80).mean() < 1e-3, "nothing is drawn on it"
    assert not is_render(video)
    mpt("track", scenes, "-o", tmp_path / "again")
    assert combined_scores(scenes, tmp_path / "again")["HOTA"] == pytest.approx(
        combined_scores(scenes, demo)["HOTA"], abs=3
    )
    mpt("count", demo, "--videos", scenes, "-o", tmp_path / "counts", "--pictures", 0)
    with (tmp_path / "counts/sources.csv").open() as file:
        assert [row["unit"] for row in csv.DictReader(file)] == ["seconds"] * 4


def test_the_demo_s_site_is_tracked_from_its_pixels_with_shared_ids(tmp_path):
    write_site(tmp_path / "square", 0, 1)
    site = write_site(tmp_path / "square", 0, 30)
    assert len(list(tmp_path.glob("square/north/*.mp4"))) == 3, "the shorter demo's pieces are gone"
    mpt("track", "--site", site, "-o", tmp_path / "out")
    scores = json.loads(mpt("eval", site.with_name("truth"), tmp_path / "out", "--json"))
    assert scores["across_cameras"]["IDF1"] > 80
