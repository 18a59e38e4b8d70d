import math

import numpy as np
import pytest
import torch
from PIL import Image
from torch._subclasses.fake_tensor import FakeTensorMode

from mpt_torch.training.centertrack.pairs import FramePairs
from mpt_torch.training.centertrack.targets import People, PriorNoise, make_targets, prior_heatmap
from mpt_torch.training.centertrack.task import CenterTrackTask, losses
from mpt_torch.training.centertrack.unpacking import load_sequences
from mpt_torch.vision.centertrack.coding import decode
from mpt_torch.vision.centertrack.network import HEADS

EXACT = PriorNoise(0, 0, 0)


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    torch.manual_seed(0)


@pytest.fixture
def walker(tmp_path):
    """A sequence folder of ten frames in which a white box crosses a grey ground and grows."""
    folder, lines = tmp_path / "walker", []
    for name in ("gt", "img1"):
        (folder / name).mkdir(parents=True)
    (folder / "seqinfo.ini").write_text("[Sequence]\n")
    for frame in range(1, 11):
        left, top, width, height = 60 + 12 * frame, 50 + 4 * frame, 30 + 2 * frame, 60
        pixels = np.full((192, 256, 3), 114, np.uint8)
        pixels[top : top + height, left : left + width] = 255
        Image.fromarray(pixels).save(folder / f"img1/{frame}.png")
        lines.append(f"{frame},7,{left},{top},{width},{height},1,1,1\n")
    (folder / "gt/gt.txt").write_text("".join(reversed(lines)))
    return folder


def people(boxes, ids=None, learnt=None, window=(0, 0, 64, 64)):
    ids, learnt = ids or range(len(boxes)), learnt or [True] * len(boxes)
    boxes = torch.tensor(boxes, dtype=torch.float32).view(-1, 4)
    return People.within(torch.tensor(window).float(), torch.tensor(ids), boxes, torch.tensor(learnt, dtype=torch.bool))


def white_box(image):
    grey = image.float().mean(0)
    rows, columns = (grey > grey.min() + 0.5 * (grey.max() - grey.min())).nonzero().T
    return torch.stack([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]).float()


def test_targets_follow_the_pixels_through_every_augmentation(walker):
    pairs, checked = FramePairs(load_sequences([walker], (96, 128)), (64, 90), EXACT), 0
    for index in range(60):
        sample = pairs[index % len(pairs)]
        assert sample["image"].shape == (3, 64, 96)
        for row in decode(sample["cells"], sample["found"].float(), sample):
            corners = torch.cat([row[:4], row[8:12]]).view(4, 2)
            if (corners > 0).all() and (corners < torch.tensor([96, 64])).all():
                checked += 1
                torch.testing.assert_close(row[:4], white_box(sample["image"]), atol=1.01, rtol=0)
                torch.testing.assert_close(row[8:12], white_box(sample["previous"]), atol=1.01, rtol=0)
                peak = (sample["prior"] == 1).nonzero()[0].flip(0)
                torch.testing.assert_close(peak + 0.5, corners[2:].mean(0), atol=0.51, rtol=0)
    assert checked > 20


def test_held_out_frames_are_never_read(walker):
    (sequence,) = load_sequences([walker], (96, 128), holdout=0.3)
    assert sequence.frames == range(1, 8) and sequence.labels[:, 0].max() == 7
    for frame in (8, 9, 10):
        (sequence.folder / f"{frame}.jpg").unlink()
    pairs = FramePairs([sequence, sequence], (64, 64), EXACT, max_gap=5)
    assert len([pairs[index] for index in range(len(pairs)) for _ in range(3)]) == 42


def test_frames_are_unpacked_again_only_when_they_change(walker, capsys):
    first, again = (load_sequences([walker], (96, 128))[0] for _ in range(2))
    assert first.folder == again.folder and capsys.readouterr().err.count("Unpacking") == 1
    Image.new("RGB", (256, 192), "white").save(walker / "img1/3.png")
    assert np.array(load_sequences([walker], (96, 128))[0].image(3)).min() == 255


def test_labels_are_learnt_ignored_or_background(walker):
    endings = ["1,1,0.9", "0,7,1", "0,1,1", "0,3,1", "1,1,0.1", "1,1,-1"]  # consider, class, visibility
    (walker / "gt/gt.txt").write_text("".join(f"2,{id},10,20,30,40,{end}\n" for id, end in enumerate(endings)))
    (sequence,) = load_sequences([walker], (96, 128))
    assert sequence.people(2).tolist() == [[id, 5, 10, 20, 30, flag] for id, flag in [(0, 1), (1, 0), (2, 0), (5, 1)]]
    (walker / "gt/gt.txt").write_text("2,1,10,20,30,40,1,-4.2,0.1,0\n2,2,10,20,30,40,0,3,-7,0\n2,3,1,1,0,5,1,2,2,0\n")
    assert load_sequences([walker], (96, 128))[0].people(2)[:, [0, 5]].tolist() == [[1, 1], [2, 0]]


@pytest.mark.parametrize(
    ("truth", "message"),
    [("", "no visible person"), ("11,1,5,5,9,9,1", "frames 1 to 10"), ("9,1,5,5,9,9,1", "nothing to train on")],
)
def test_truth_that_does_not_fit_is_refused(walker, truth, message):
    (walker / "gt/gt.txt").write_text(truth)
    with pytest.raises(ValueError, match=message):
        load_sequences([walker], (96, 128), holdout=0.5)


def test_people_at_the_edge_and_newcomers():
    boxes = [[-10, 8, 14, 40], [60, 0, 90, 16], [100, 100, 120, 140], [30, 20, 42, 52], [20, 56, 28, 62]]
    now = people(boxes, learnt=[True, True, True, True, False])
    targets = make_targets(now, people([[34, 20, 46, 52]], ids=[3]), 64, 64)
    assert targets["cells"].tolist() == [[1, 6], [9, 9]] and targets["tracked"].tolist() == [False, True]
    assert decode(targets["cells"], torch.ones(2), targets)[:, :4].tolist() == [boxes[0], boxes[3]]
    assert targets["displacement"][1].tolist() == [1, 0] and targets["iou"][1] == 0.5
    assert targets["ignored"][2, 15] and targets["ignored"][14, 6] and not targets["ignored"][15, 15]


def test_the_prior_has_the_papers_noise():
    grid = torch.cartesian_prod(torch.arange(10), torch.arange(10)) * 40.0
    boxes = torch.cat([grid + 10.5, grid + 30.5], 1).tolist()
    crowd = people(boxes, window=(0, 0, 400, 400))

    def peaks(noise):
        return torch.cat([(prior_heatmap(crowd, noise, 400, 400) == 1).nonzero() for _ in range(8)])

    paper = PriorNoise()
    assert len(peaks(PriorNoise(0, 0, paper.false_negatives))) / 800 == pytest.approx(0.6, abs=0.05)
    assert len(peaks(PriorNoise(0, paper.false_positives, 0))) / 800 == pytest.approx(1.1, abs=0.035)
    assert (peaks(PriorNoise(paper.jitter, 0, 0)) % 40).float().std() / 20 == pytest.approx(0.05, abs=0.007)


def sample_of(now, before):
    images = torch.randint(256, (2, 3, 64, 64), dtype=torch.uint8)
    inputs = {"image": images[0], "previous": images[1], "prior": prior_heatmap(before, EXACT, 64, 64)}
    return inputs | make_targets(now, before, 64, 64)


@pytest.fixture
def batch():
    pair = people([[4, 8, 20, 50], [30, 20, 42, 52], [50, 2, 60, 20]], learnt=[True, True, False])
    alone, nobody = people([[9, 9, 25, 55]]), people([])
    return FramePairs.collate([sample_of(pair, alone), sample_of(alone, pair), sample_of(nobody, nobody)])


def test_losses_equal_the_papers_equations(batch):
    logits, heads = 2 * torch.randn(3, 16, 16), {name: torch.randn(3, 2, size) for name, size in HEADS.items()}
    focal = 0
    for logit, true, ignored in zip(
        *(part.flatten().tolist() for part in (logits, batch["heatmap"], batch["ignored"])), strict=True
    ):
        score = 1 / (1 + math.exp(-logit))
        if true == 1:
            focal -= (1 - score) ** 2 * math.log(score)
        elif not ignored:
            focal -= (1 - true) ** 4 * score**2 * math.log(1 - score)
    found = losses(logits, heads, batch)
    assert found["heatmap"].item() == pytest.approx(focal / 3, rel=1e-5)
    for name, output in heads.items():
        places = [(0, 0), (0, 1), (1, 0)] if name in ("size", "offset") else [(0, 0), (1, 0)]
        errors = [(output[place] - batch[name][place]).abs().mean() for place in places]
        assert found[name].item() == pytest.approx(np.mean(errors), rel=1e-5)


def test_a_batch_without_people_has_finite_gradients_and_pictures():
    task, empty = CenterTrackTask("small", (64, 64)), FramePairs.collate([sample_of(people([]), people([]))] * 2)
    with torch.autocast("cpu"):
        task(empty)["loss"].backward()
    assert all(weight.grad.isfinite().all() for weight in task.parameters())
    with torch.no_grad():
        assert [picture.shape[0] for picture in task.eval().pictures(empty).values()] == [3, 3]


def test_the_losses_stay_on_the_gpu(batch):
    task = CenterTrackTask("small", (64, 64))
    real = task.state_dict(), batch
    with FakeTensorMode(), torch.no_grad():
        state, inputs = (
            {name: torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda") for name, tensor in tensors.items()}
            for tensors in real
        )
        assert torch.func.functional_call(task, state, (inputs,))["loss"].is_cuda


def test_training_starts_from_earlier_weights_or_imagenets(tmp_path):
    earlier = CenterTrackTask("small", (64, 64))
    path = earlier.save(tmp_path)
    torch.testing.assert_close(CenterTrackTask("small", (96, 96), path).state_dict(), earlier.state_dict())
    with pytest.raises(ValueError, match="--backbone small"):
        CenterTrackTask("dla34", (64, 64), path)

    imagenet = CenterTrackTask("dla34", (64, 64)).network.backbone.encoder.state_dict()
    torch.save(imagenet | {"fc.bias": torch.zeros(1000)}, tmp_path / "dla34.pth")
    started = CenterTrackTask("dla34", (64, 64), tmp_path / "dla34.pth")
    torch.testing.assert_close(started.network.backbone.encoder.state_dict(), imagenet)
    torch.save({"fc.bias": torch.zeros(1000)}, tmp_path / "other.pth")
    with pytest.raises(ValueError, match="neither"):
        CenterTrackTask("dla34", (64, 64), tmp_path / "other.pth")
