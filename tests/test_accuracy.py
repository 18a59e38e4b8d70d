"""Fails when `imprasso` or `default` gets worse on real data."""

import pytest

from mpt_torch.evaluation.trials import load_labelled
from mpt_torch.tracking.presets import Config, load_preset
from tests.support.commands import combined_scores, mpt
from tools.accuracy import online_and_linked, sequences_of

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


# A little under the figures of docs/results/accuracy.md, online and with `link`.
LEAST = {
    "MOT17-val": (70.0, 72.3),
    "DanceTrack-val": (67.0, 73.5),
    "MOT20": (77.0, 81.3),
    "MOT17-YOLOv10": (44.0, 50.5),
    "MOT17-SDP": (56.5, 64.0),
    "KITTI-ped-PermaTrack": (70.2, 73.2),
    "KITTI-car-YOLOX": (69.4, 73.5),
    "BDD-ped": (43.3, 46.3),
    "SportsMOT-train-sim": (71.0, 84.0),
    "MOT17-val turned": (68.5, 72.0),
    "DanceTrack-val turned": (67.0, 74.0),
    "MOT17-val timid": (67.5, 71.3),
}


@pytest.mark.parametrize("name", LEAST)
def test_the_default_holds_its_figures(shared, name):
    settings = load_preset("default")
    online, linked = online_and_linked(sequences_of(shared / "data", name, settings), settings)
    assert online >= LEAST[name][0]
    assert linked >= max(LEAST[name][1], online - 0.05)


@pytest.mark.parametrize(
    ("preset", "stride", "online", "linked"),
    [("default", 5, 69.5, 71.5), ("default", 9, 68.0, 68.0), ("upright", 1, 70.2, 72.0)],
)
def test_mot17_at_other_strides_and_with_upright(shared, preset, stride, online, linked):
    settings = load_preset(preset)
    sequences = load_labelled([shared / "data/MOT17-val"], Config(settings), stride, embeddings=False)
    found = online_and_linked(sequences, settings, stride)
    assert found[0] >= online
    assert found[1] >= linked
