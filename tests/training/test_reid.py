import pytest
import torch
from safetensors.torch import load_file

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.training.clips import ClipDataset
from mpt_torch.training.crops import CropDataset
from mpt_torch.vision.embedder import crop_boxes, load_embedding_network
from mpt_torch.vision.images import standardise
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.training import logs

SCENE = simulate(3, 3, 3, camera_motion=0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_labelled(tmp_path_factory.mktemp("people"), SCENE, embeddings=False, frames=True)


@pytest.fixture
def weights(shared):
    return shared / "weights/osnet_x0_25_msmt17.pth"


def test_crops_are_those_of_tracking_or_their_mirror_images(folder):
    clip, cropped, crops = CropDataset(ClipDataset(folder, 3))[0]
    assert torch.equal(cropped, clip.scores > 0.6) and len(crops) > 3
    frames = [torch.from_numpy(frame) for _, frame in read_frames(folder / "img1")]
    expected = torch.cat([crop_boxes(frames[step], clip.boxes[step, cropped[step]]) for step in range(3)])
    errors = [(standardise(seen.float()) - expected).abs().mean((1, 2, 3)) for seen in (crops, crops.flip(3))]
    assert torch.minimum(*errors).max() < 0.02


def test_fine_tuning_lowers_the_loss_and_writes_weights_for_tracking(folder, weights, tmp_path):
    options = ["--preset=imprasso", "--length=3", "--stride=1", "--batch=1", "--steps=6", "--layers=conv5,fc"]
    mpt("train", "reid", folder, "-o", tmp_path, "--reid-weights", weights, "--learning-rate=1e-3", *options)
    events = logs(tmp_path)
    assert events.Scalars("loss")[-1].value < 0.8 * events.Scalars("loss")[0].value
    assert events.Images("crops") and events.Images("matching")
    before, after = (
        load_embedding_network(None, file).state_dict() for file in (weights, tmp_path / "reid.safetensors")
    )
    changed = [name for name in before if not torch.equal(before[name], after[name]) and "classifier" not in name]
    assert {name.split(".")[0] for name in changed} == {"conv5", "fc"}
    assert not any("classifier" in name for name in load_file(tmp_path / "reid.safetensors"))
    assert not any("running" in name for name in changed)
    tuned = ["--reid=osnet_x0_25", "--reid-weights", tmp_path / "reid.safetensors", "--no-compile"]
    mpt("track", folder, "-o", tmp_path / "tracks", "--preset=imprasso", *tuned)
    assert (tmp_path / f"tracks/{folder.name}.txt").read_text()


@pytest.mark.parametrize(
    ("option", "message"),
    [("--layers=conv9", "conv1, conv2"), ("--set=appearance_distance=none", "ignores appearance")],
)
def test_bad_options_are_named(folder, weights, tmp_path, option, message):
    with pytest.raises(ValueError, match=message):
        mpt("train", "reid", folder, "-o", tmp_path, "--preset=imprasso", "--reid-weights", weights, option)


def test_sequences_need_all_their_frames(tmp_path):
    with pytest.raises(FileNotFoundError, match="no video or images"):
        CropDataset(ClipDataset(write_labelled(tmp_path, SCENE)))
    (write_labelled(tmp_path, SCENE, frames=True) / "img1/3.jpg").unlink()
    with pytest.raises(ValueError, match="has 2 frames"):
        CropDataset(ClipDataset(tmp_path))
