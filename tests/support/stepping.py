"""Driving the bare step over simulated scenes."""

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from mpt_torch import Detections


def frame_of(scenes, frame, width=None, appearance=True):
    """Padded detections and warps of one frame of each scene. The padding is NaN."""
    masks = [scene.detections[:, 0] == frame for scene in scenes]
    width = width or max(int(mask.sum()) for mask in masks)

    def padded(parts):
        parts = [torch.tensor(part, dtype=torch.float32) for part in parts]
        return pad_sequence([*parts, torch.zeros(width, parts[0].shape[1])], True, float("nan"))[:-1]

    rows = padded([scene.detections[mask] for scene, mask in zip(scenes, masks, strict=True)])
    embeddings = padded([scene.embeddings[mask] for scene, mask in zip(scenes, masks, strict=True)])
    warps = torch.tensor(np.stack([scene.warps[frame - 1] for scene in scenes]), dtype=torch.float32)
    boxes, scores = rows[..., 1:5].contiguous(), rows[..., 5].contiguous()
    return Detections(boxes, scores, ~scores.isnan(), embeddings if appearance else None), warps


def visible(tracks, stream):
    """`[K, 6]` id, detection index and box of a stream's valid tracks, by id."""
    columns = [tracks.ids[stream, :, None], tracks.detection_index[stream, :, None], tracks.boxes[stream]]
    rows = torch.cat([column.double() for column in columns], 1)[tracks.valid[stream]]
    return rows[rows[:, 0].argsort()].numpy(force=True)


def run_scenes(tracker, scenes, *, capacity=48, width=None, appearance=True, warps=True, step=None):
    """For each scene `[K, 7]` frame, id, detection index, box."""
    dim = scenes[0].embeddings.shape[1] if appearance else None
    state = tracker.init_state(len(scenes), capacity=capacity, embedding_dim=dim)
    results = [[] for _ in scenes]
    for frame in range(1, len(scenes[0].warps) + 1):
        detections, warp = frame_of(scenes, frame, width, appearance)
        state, tracks = (tracker if step is None else step)(state, detections, warp=warp if warps else None)
        assert not tracks.overflow.any()
        for stream, rows in enumerate(results):
            rows.append(np.insert(visible(tracks, stream), 0, frame, 1))
    return [np.concatenate(rows) for rows in results]


def assert_same_tracks(actual, expected, pixels=0.01):
    """Equal frames and ids in the first two columns, and all else equal to rounding."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert len(expected) > 0
    np.testing.assert_array_equal(actual[:, :2], expected[:, :2])
    np.testing.assert_allclose(actual, expected, atol=pixels, rtol=0)
