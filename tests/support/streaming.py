"""Live streams from simulated scenes, and the bare step as their reference."""

import numpy as np
import torch

from mpt_torch import Detections


def rows_of(scene, frame):
    """`[M, 5]` of a frame."""
    return scene.detections[scene.detections[:, 0] == frame, 1:]


def embeddings_of(scene, frame):
    return scene.embeddings[scene.detections[:, 0] == frame]


def alone(tracker, scene, frames, *, appearance=False, warps=False, capacity=64):
    """The bare step on some `frames` of one scene: for each, the visible tracks `[K, 8]` and all kept ids."""
    state, results = tracker.init_state(1, capacity), []
    for frame, dt in zip(frames, np.diff(frames, prepend=frames[0] - 1), strict=True):
        rows = torch.tensor(rows_of(scene, frame), dtype=torch.float32)[None]
        features = torch.tensor(embeddings_of(scene, frame))[None] if appearance else None
        warp = torch.tensor(scene.warps[frame - 1])[None] if warps else None
        detections = Detections(rows[..., :4], rows[..., 4], embeddings=features)
        state, tracks = tracker(state, detections, warp=warp, dt=torch.tensor([dt]))
        assert not tracks.overflow.any()
        columns = (tracks.ids, tracks.scores, tracks.labels, tracks.detection_index)
        table = torch.column_stack([tracks.boxes[0].double(), *(column[0] for column in columns)])[tracks.valid[0]]
        results.append((table[table[:, 7].argsort()].numpy(), set(state.ids[0].tolist()) - {0}))
    return results


def assert_same_rows(actual, expected):
    """Equal ids, classes and detections in `[K, 8]`, and boxes equal to rounding."""
    np.testing.assert_array_equal(actual[:, [4, 6, 7]], expected[:, [4, 6, 7]])
    np.testing.assert_allclose(actual, expected, atol=0.01, rtol=0)


class Scripted:
    """A source for a live pipeline that has its next frame ready whenever it is asked."""

    def __init__(self, name, frames):
        self.name, self.frames = name, list(frames)

    finished = property(lambda self: not self.frames)

    def take(self):
        return self.frames.pop(0) if self.frames else None

    def start(self, *_):
        pass

    stop = join = start


class Collected(dict):
    """A sink that keeps each source's results, and the names of those that have left."""

    def __init__(self):
        self.closed = []

    def write(self, result):
        self.setdefault(result.name, []).append(result)

    def close(self, name):
        self.closed.append(name)
