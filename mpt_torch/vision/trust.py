"""Finding out whether a user's function goes by the pixels that it is given.

One that replays stored boxes, counts its calls or knows places in the frame must get every frame, whole and once. So
a function gets crops only after its boxes have moved with one, and is spared still pictures only after it has given
the same for them for a while.
"""

from dataclasses import replace

import numpy as np

from mpt_torch.ops.boxes import array_iou
from mpt_torch.vision.attention import Attention, trial_crop
from mpt_torch.vision.windows import Window

_EMPTY = 0.25  # seconds without a box, after which crops are the only way to find any
_STEADY = 2.0  # seconds
_FOLLOWS, _REPEATS = 0.2, 0.7  # IoU


def _overlaps(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give `[M]` the best IoU of each of `boxes` `[M, 4]` with one of `others`."""
    return array_iou(boxes.T[:, :, None], others.T[:, None]).max(1, initial=0)


def after_first_boxes(state: Attention, boxes: np.ndarray, whole: Window) -> Attention:
    """Note the clear `boxes` `[M, 4]` of a whole frame, for the next frame's crop to be compared with."""
    since = state.time if state.marks is None or len(boxes) else state.marked_at
    if not len(boxes) and state.time - since >= _EMPTY:
        return replace(state, crops=True, marks=None)
    return replace(state, marks=boxes[(boxes[:, :2] > trial_crop(whole)[:2]).all(1)].tolist(), marked_at=since)


def judge_crop(state: Attention, window: Window, boxes: np.ndarray) -> str:
    """Tell from the `boxes` `[M, 4]` that a crop gave whether they are `moved`, `unmoved`, `absent` or `unrelated`."""
    if not len(boxes):
        return "absent"
    before = np.array(state.marks)
    moved, unmoved = (_overlaps(before, boxes + shift).mean() for shift in (np.tile(window[:2], 2), 0))
    return "unrelated" if max(moved, unmoved) < _FOLLOWS else "moved" if moved > unmoved else "unmoved"


def fit_their_crops(windows: list[Window], boxes: list[np.ndarray]) -> bool:
    """Tell whether all of each window's `boxes` `[M, 4]` begin within it, as those of a whole frame would not."""
    return not any(
        (own[:, :2] > (window.right - window.left, window.bottom - window.top)).any()
        for window, own in zip(windows, boxes, strict=True)
    )


def after_repeat(state: Attention, clear: np.ndarray, boxes: np.ndarray) -> Attention:
    """Compare all `boxes` `[M, 4]` of a still picture, and the `clear` ones, with those when it came to rest."""
    if state.marks is not None:
        before = np.array(state.marks).reshape(-1, 4)
        if (_overlaps(clear, before) > _REPEATS).all() and (_overlaps(before, boxes) > _REPEATS).all():
            steady = state.time - state.marked_at >= _STEADY
            return replace(state, repeats=True, marks=None) if steady else state
    return replace(state, marks=clear.tolist(), marked_at=state.time)
