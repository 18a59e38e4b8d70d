"""Fails when `imprasso` or `default` gets worse on real data."""

import pytest

from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import Trials, load_labelled
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.tracking.presets import Config, load_preset
from tests.support.commands import combined_scores, mpt

pytestmark = pytest.mark.filterwarnings("ignore:not scored")


@pytest.mark.parametrize(
    ("pattern", "options", "least"),
    [
        ("*", ["--reid", "none", "--post", "none"], 68.8),
        ("*", ["--reid", "none", "--post", "gsi"], 70.3),
        ("MOT17-[01][91]-*", ["--post", "none"], 68.5),
    ],
)
def test_mot17(shared, tmp_path, pattern, options, least):
    root = shared / "data/MOT17-val"
    mpt("track", *root.glob(pattern), "-o", tmp_path, "--preset", "imprasso", *options)
    assert combined_scores(root, tmp_path)["HOTA"] >= least


@pytest.mark.parametrize(
    ("folder", "stride", "online", "linked"),
    [
        ("MOT17-val", 1, 70.0, 72.5),
        ("DanceTrack-val", 1, 66.5, 71.0),
        ("MOT20", 1, 76.5, 80.5),
        ("MOT17-val", 5, 69.5, 71.5),
        ("MOT17-val", 9, 68.7, 68.7),
    ],
)
def test_the_default_holds_the_readmes_figures(shared, folder, stride, online, linked):
    settings = load_preset("default")
    sequences = load_labelled([shared / "data" / folder], Config(settings), stride, embeddings=False)
    plans = Trials(sequences, settings, stride).plans({})
    results = list(zip(sequences, plans, run_plans(plans, compile=False), strict=True))
    for post, least in (([], online), (parse_post(settings.post), linked)):
        counts = sum(own.truth.count(finish(plan, tracked, post, stride).numpy()) for own, plan, tracked in results)
        assert hota(counts) >= least
