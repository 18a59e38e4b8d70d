"""Carrying out the plans for a video's frames, and keeping the detections of what has not changed."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpt_torch.io.video.frames import size_of
from mpt_torch.tracking.columns import Detected
from mpt_torch.vision import trust
from mpt_torch.vision.attention import Attention, Plan, learn_motion, sizes_of
from mpt_torch.vision.merging import merge
from mpt_torch.vision.observations import FrameInput, Look, Observation
from mpt_torch.vision.windows import Window, inside

_CLEAR, _CLEAR_SHARE = 0.3, 0.5  # the least score that teaches anything, and the least share of a frame's best
_FADING = 0.7  # what is left of a score after a look that missed its object, where nothing had changed
_DISTURBED = 0.25  # the share of a box's cells that must change before its object may have gone

Detect = Callable[[list[FrameInput]], list[Observation]]


def run_looks(looks: Sequence[Look], detect: Detect) -> None:
    """Put those of `looks` that have not begun through the detector, in one batch."""
    waiting = [(look, look.inputs()) for look in looks if look.found is None]
    found = iter(detect([part for _, parts in waiting for part in parts]))
    for look, parts in waiting:
        look.found = [next(found) for _ in parts]


def plan_look(frame: FrameInput, state: Attention | None, earlier: Sequence[Look], detect: Detect) -> Look:
    """Plan a frame. If the next plan depends on what it shows, it is detected at once, after any `earlier` looks."""
    planner = frame.video.planner
    if planner is None or state is None:
        return Look(frame, Plan([], None), None)
    time = max(state.time, 0) + planner.stride / planner.frame_rate if frame.time is None else frame.time
    plan, state = planner.plan(state, frame.pixels, time)
    look = Look(frame, plan, state)
    if plan is None or plan.lesson is None:
        return look
    if not planner.lens.opaque:
        run_looks([look], detect)
        return replace(look, after=learn_motion(state, plan.lesson, _boxes(look)[0]))
    run_looks(earlier, detect)  # a function gets its frames in their order
    return _try_function(look, plan, state, planner.lens.whole(size_of(frame.pixels), 1), detect)


def _try_function(look: Look, plan: Plan, state: Attention, whole: Window, detect: Detect) -> Look:
    """Learn from a look by a user's function. If that cannot take crops, it gets whole frames from now on."""
    only_whole = Look(look.frame, Plan([whole], None), replace(state, crops=False, marks=None))
    try:
        run_looks([look], detect)
    except ValueError:
        if plan.windows == [whole]:
            raise
        return only_whole
    raw = [seen.detections[:, Detected.BOX] for seen in look.results()]
    if plan.lesson == "crop":
        verdict = trust.judge_crop(state, plan.windows[0], raw[0])
        if verdict in ("unmoved", "unrelated"):
            return replace(only_whole, found=look.found if verdict == "unmoved" else None)
        kept = plan if verdict == "moved" else plan._replace(changed=None)
        return replace(look, plan=kept, after=replace(state, crops=verdict == "moved" or None, marks=None))
    if len(raw) > 1 and not trust.fit_their_crops(plan.windows, raw):
        warnings.warn(
            "the detector gave boxes outside the crops that it was handed, so it gets whole frames from here on; "
            "--look all hands it every frame whole from the start",
            stacklevel=2,
        )
        return replace(only_whole, found=look.results()[:1])
    clear, every = _boxes(look)
    if plan.lesson == "first boxes":
        return replace(look, after=trust.after_first_boxes(state, clear, whole))
    if plan.lesson == "repeat":
        return replace(look, after=trust.after_repeat(state, clear, every))
    return replace(look, after=learn_motion(state, plan.lesson or "speed", clear))


def _boxes(look: Look) -> tuple[np.ndarray, np.ndarray]:
    """Give the clear boxes `[K, 4]` of a look, and all that are sound."""
    assert look.plan is not None
    rows = merge(look.results(), look.plan.windows, size_of(look.frame.pixels), Observation.empty()).detections
    rows = rows[np.isfinite(rows).all(1) & (rows[:, 2:4] > rows[:, :2]).all(1)]
    boxes, scores = rows[:, Detected.BOX], look.frame.video.settings.rescaled(rows[:, Detected.SCORE])
    clear = scores >= max(_CLEAR, _CLEAR_SHARE * scores.max(initial=0))
    if look.plan.lesson == "speed" and look.plan.changed is not None:  # what is parked says nothing of it
        clear &= _changed_share(boxes, look.plan.changed, size_of(look.frame.pixels)) > _DISTURBED
    return boxes[clear], boxes


def conclude(look: Look, before: Observation | None) -> Observation:
    """Give all that is now in the frame of a look, where `before` was all at the last one."""
    plan, planner = look.plan, look.frame.video.planner
    if plan is None:
        return replace(Observation.empty(), looked=False)
    if planner is None or look.after is None:
        return look.results()[0]
    if before is None or plan.changed is None:
        before = Observation.empty()
    elif not plan.windows:
        return Observation(before.detections, before.riders, unchanged=True)
    else:
        before = _still_there(before, plan, look.frame, planner.budget.least_size)
    return merge(look.results(), plan.windows, size_of(look.frame.pixels), before)


def _still_there(before: Observation, plan: Plan, frame: FrameInput, least_size: float) -> Observation:
    """Choose the earlier detections that stand unless the windows show them anew. Those that they should show fade."""
    assert plan.changed is not None
    size, rows = size_of(frame.pixels), before.detections.copy()
    boxes, sound = np.nan_to_num(rows[:, Detected.BOX]), np.isfinite(rows).all(1)
    shown, plainly = np.zeros((2, len(rows)), bool)
    for window in plan.windows:
        shown |= (within := inside(boxes, window, size))
        plainly |= within & ((window.scale >= plan.closely) | (sizes_of(boxes) * window.scale >= least_size))
    disturbed = _changed_share(boxes, plan.changed, size) > _DISTURBED
    fades = plainly | disturbed
    kept = sound & ~(disturbed & shown)
    kept &= ~fades | (frame.video.settings.rescaled(rows[:, Detected.SCORE]) >= _CLEAR)
    rows[fades, Detected.SCORE] *= _FADING
    return Observation(rows, before.riders)[kept]


def _changed_share(boxes: np.ndarray, changed: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Give `[M]` the share of the cells under each of `boxes` `[M, 4]` that have `changed`."""
    grid = np.array(changed.shape[::-1])
    x1, y1 = np.floor(boxes[:, :2] / size[::-1] * grid).clip(0, grid - 1).astype(int).T
    x2, y2 = np.ceil(boxes[:, 2:] / size[::-1] * grid).clip(1, grid).astype(int).T
    sums = np.pad(changed.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    return (sums[y2, x2] - sums[y1, x2] - sums[y2, x1] + sums[y1, x1]) / np.maximum((x2 - x1) * (y2 - y1), 1)


def kind_of(look: Look) -> str:
    """Name what became of a frame, for `describe_looks`."""
    plan, planner = look.plan, look.frame.video.planner
    if look.after is None or planner is None:
        return "whole"
    if plan is None or not plan.windows:
        return "unchanged" if look.after.idle else "between"
    overview = planner.lens.whole(size_of(look.frame.pixels), planner.budget.overview)
    return "closer" if plan.windows[-1].scale > overview.scale else "overview"


def describe_looks(kinds: Counter[str]) -> str:
    """Say in plain words what the detector was shown, from the number of frames of each kind."""
    looked = kinds["whole"] + kinds["overview"] + kinds["closer"]
    if kinds["whole"] == kinds.total():
        return f"looked at {looked:,} whole frames"
    clauses = {
        "closer": "zoomed in on {:,} to find small objects",
        "unchanged": "skipped {:,} in which nothing had changed",
        "between": "filled in {:,} from their neighbours",
    }
    said = [clause.format(kinds[kind]) for kind, clause in clauses.items() if kinds[kind]]
    return ", ".join([f"looked at {looked:,} of {kinds.total():,} frames", *said])
