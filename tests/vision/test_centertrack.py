import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from scipy.ndimage import maximum_filter
from torch.nn.functional import conv2d, pad
from torchvision.ops import box_iou

from mpt_torch.vision.centertrack import CenterTrackDetector, is_centertrack
from mpt_torch.vision.centertrack.coding import decode, draw_peaks, encode, find_peaks
from mpt_torch.vision.centertrack.network import HEADS, CenterTrackNetwork, load_network, save_network


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def random_inputs(batch, height, width):
    images, previous = torch.randint(256, (2, batch, 3, height, width), dtype=torch.uint8)
    return images, previous, torch.rand(batch, height, width)


def random_frame(height, width):
    return torch.randint(256, (height, width, 3), dtype=torch.uint8)


@pytest.fixture
def weights(tmp_path):
    """Untrained, but with batch statistics, so that its scores vary as a trained network's do."""
    network = CenterTrackNetwork("small", (64, 96))
    with torch.no_grad():
        for module in network.modules():
            module.momentum = 1.0
        network(*random_inputs(2, 64, 96))
        network.heatmap[-1].weight.mul_(5)
        network.heatmap[-1].bias.zero_()
        network.heads["size"][-1].bias.fill_(4)
    save_network(network, tmp_path / "weights.safetensors")
    return tmp_path / "weights.safetensors"


@pytest.mark.parametrize("backbone", ["dla34", "small"])
def test_every_input_and_every_weight_reaches_the_heads(backbone):
    network = CenterTrackNetwork(backbone, (64, 96))
    inputs = [part.float().requires_grad_() for part in random_inputs(2, 32, 64)]
    logits, features = network(*inputs)
    heads = network.regress(features, torch.randint(8, (2, 3, 2)))
    assert logits.shape == (2, 8, 16)
    assert {name: output.shape for name, output in heads.items()} == {name: (2, 3, n) for name, n in HEADS.items()}
    (logits.square().sum() + sum(output.square().sum() for output in heads.values())).backward()
    assert all(tensor.grad.abs().sum() > 0 for tensor in (*inputs, *network.parameters()))


@torch.no_grad()
def test_dla34_runs_under_autocast():
    network, inputs = CenterTrackNetwork("dla34", (64, 64)).eval(), random_inputs(1, 32, 32)
    with torch.autocast("cpu"):
        logits, _ = network(*inputs)
    torch.testing.assert_close(logits, network(*inputs)[0], atol=0.05, rtol=0)


def test_the_encoder_is_as_large_as_the_published_dla34():
    encoder = CenterTrackNetwork("dla34", (64, 64)).backbone.encoder
    classifier = 512 * 1000 + 1000
    assert sum(weight.numel() for weight in encoder.parameters()) + classifier == 15_742_104  # timm's `dla34`


def test_heads_at_cells_equal_convolutions_over_the_whole_map():
    network, features = CenterTrackNetwork("small", (64, 64)), torch.randn(2, 32, 5, 7)
    cells = torch.cartesian_prod(torch.arange(5), torch.arange(7)).flip(1).expand(2, -1, -1)
    for name, output in network.regress(features, cells).items():
        first, _, last = network.heads[name]
        kernel = first.weight.view(-1, 3, 3, 32).permute(0, 3, 1, 2)
        hidden = conv2d(pad(features, (1, 1, 1, 1), mode="replicate"), kernel, first.bias).relu()
        dense = conv2d(hidden, last.weight[:, :, None, None], last.bias)
        torch.testing.assert_close(output, dense.flatten(2).mT)


@pytest.mark.parametrize("count", [0, 1, 40])
def test_peaks_follow_equation_1(count):
    centres, sizes = torch.rand(count, 2) * torch.tensor([50, 30]), 1 + 30 * torch.rand(count, 2)
    rows, columns = np.mgrid[:30, :50]
    expected = np.zeros((30, 50))
    for (x, y), (w, h) in zip(centres.long().tolist(), sizes.tolist(), strict=True):
        radius = 2.8 * np.roots([2.8, 1.4 * (w + h), -0.3 * w * h]).max()  # CenterNet does not divide by the 2.8
        sigma = (2 * radius + 1) / 6
        expected = np.maximum(expected, np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2)))
    heatmap = draw_peaks(centres, sizes, 30, 50)
    np.testing.assert_allclose(heatmap, expected, atol=1e-5)
    assert (heatmap == 1).sum() == len(centres.long().unique(dim=0))


def test_found_peaks_are_scipys_local_maxima():
    scores = torch.rand(3, 9, 14)
    for plane, best, cells in zip(scores.numpy(), *find_peaks(scores, 1000), strict=True):
        rows, columns = np.nonzero(plane == maximum_filter(plane, 3))
        order = np.argsort(-plane[rows, columns])
        assert cells[best >= 0].tolist() == np.column_stack([columns, rows])[order].tolist()


@pytest.mark.parametrize("tracked_box", ["ltrb", "wh"])
def test_decoding_the_targets_gives_the_boxes_back(tracked_box):
    corners = 40 * torch.rand(2, 50, 2) - 10
    boxes, previous = torch.cat([corners, corners + 5 + 60 * torch.rand(2, 50, 2)], 2)
    cells, scores = torch.randint(20, (50, 2)), torch.rand(50)
    heads = encode(cells, boxes, previous)
    del heads["tracked_wh" if tracked_box == "ltrb" else "tracked_ltrb"]
    moved = (previous - boxes).view(50, 2, 2).mean(1)
    expected = torch.column_stack([boxes, scores, 0 * scores, moved, previous, box_iou(boxes, previous).diag()])
    torch.testing.assert_close(decode(cells, scores, heads, tracked_box), expected, atol=1e-4, rtol=0)


def test_a_video_does_not_notice_its_batch_mates(weights):
    detector = CenterTrackDetector(weights)
    sizes = [(64, 96), (101, 75), (64, 96), (3, 500)]
    before, frames = ([random_frame(*size) for size in sizes] for _ in range(2))
    seen = detector(before, [None] * 4, [None] * 4)
    before[2] = seen[2] = None
    for rows, *inputs in zip(detector(frames, before, seen, 0.3), frames, before, seen, strict=True):
        assert rows.shape[1] == 13 and (rows[:, 4] >= 0.3).all() and (rows[:, 4].diff() <= 0).all()
        torch.testing.assert_close(rows, detector(*([part] for part in inputs), 0.3)[0], atol=1e-2, rtol=1e-4)
    assert len(seen[0]) > 10
    assert detector([], [], []) == []
    assert detector(frames[:1], [None], [None], 1.1)[0].shape == (0, 13)


def test_results_are_in_the_frames_own_pixels(weights):
    detector = CenterTrackDetector(weights)
    shown = []
    detector.network.register_forward_pre_hook(lambda _, inputs: shown.append(inputs))
    small, large = (torch.full((64 * zoom, 96 * zoom, 3), 200, dtype=torch.uint8) for zoom in (1, 3))
    seen = torch.tensor([[10, 10, 31, 51, 0.9], [50, 10, 70, 50, 0.45], [81, 20, 200, 41, 0.6]])
    first = detector([small], [small], [seen], 0)[0][0]
    second = detector([large], [large], [seen * torch.tensor([3, 3, 3, 3, 1])], 0)[0][0]
    torch.testing.assert_close(second, first * torch.tensor([3, 3, 3, 3, 1, 1, 3, 3, 3, 3, 3, 3, 1]))
    # The prior leaves out the doubtful box, and puts the last one's peak on its part in the frame.
    assert (shown[1][2][0] == 1).nonzero().tolist() == [[30, 20], [30, 88]]


def test_bad_arguments_are_named(weights):
    frame = random_frame(64, 96)
    for options, message in [({"tracked_box": "xy"}, "ltrb, wh"), ({"classes": [2]}, "only class 0")]:
        with pytest.raises(ValueError, match=message):
            CenterTrackDetector(weights, **options)
    with pytest.raises(ValueError, match=r"\[H, W, 3\] uint8"):
        CenterTrackDetector(weights)([frame.float()], [None], [None])
    with pytest.raises(ValueError, match="an entry for every frame"):
        CenterTrackDetector(weights)([frame], [], [])


def test_weights_describe_their_network(tmp_path):
    network, path = CenterTrackNetwork("small", (72, 130)).to(memory_format=torch.channels_last), tmp_path / "any.name"
    save_network(network, path)
    loaded = load_network(path)
    assert is_centertrack(path) and (loaded.backbone_name, loaded.size) == ("small", (72, 130))
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": "2"}, "version 2 .* upgrade"),
        ({"backbone": "dla34"}, "does not fit"),
        ({"backbone": "dla35"}, "unknown backbone"),
        ({"height": "1000000"}, "must have sides"),
        ({"width": None}, "lacks 'width'"),
        ({"format": None}, "not a weights file"),
    ],
)
def test_other_headers_are_refused(weights, change, message):
    header = {"format": "mpt-centertrack", "version": "1", "backbone": "small", "height": "64", "width": "96"} | change
    path = weights.with_stem("changed")
    save_file(load_file(weights), path, {key: value for key, value in header.items() if value})
    with pytest.raises(ValueError, match=message):
        load_network(path)


def test_damaged_weights_are_refused(weights, tmp_path):
    network = load_network(weights)
    weights.write_bytes(weights.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        load_network(weights)
    network.heatmap[0].bias.data[0] = torch.nan
    save_network(network, weights)
    with pytest.raises(ValueError, match="not finite"):
        load_network(weights)
    assert not is_centertrack(tmp_path) and not is_centertrack(tmp_path / "missing")
