"""Spending a profile's budget on a video: where to look, how closely, and when next.

Each look takes in all that has changed, at the scale of an overview, and takes a closer view where objects are small.
It is paid for by the frames until the next look, which comes no later than the objects' speed allows. Now and then a
survey at a finer scale learns those sizes, and the look after it the speed.

A plan depends on the pixels and on those two kinds of look alone, so all other looks can run in any batch.
"""

import base64
import math
import zlib
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mpt_torch.io.video.frames import Pixels, size_of
from mpt_torch.vision.changes import CELL, changed_cells, thumbnail_of, with_cells
from mpt_torch.vision.profiles import Budget
from mpt_torch.vision.windows import Lens, Region, Window, region_of

_TAIL = 0.2  # the share of the objects that count as unusually small, or large
_VISIBLE = 0.7  # of the budget's `least_size`; smaller objects are often missed
_INVISIBLE = 0.35  # and these nearly always
_OVERDRAFT = 2.5  # frames' budgets that any look may have, where it would else find nothing
_LARGEST = 1.5  # times the side that a detector was trained at; a larger object needs the overview
_NEARLY_ALL = 0.8
_STEP = 2**0.25  # between the scales that are tried
_APART = 1.4  # two scales that are closer than this show the same
_SURVEYS_KEPT, _MOST_OBJECTS = 4, 200
_SURVEY_SECONDS, _SURVEY_SHARE = 1.5, 0.13  # the least time between two surveys, and their most of the budget
_EARLY_SURVEY = 4  # times as often, while nothing is known
_WHOLE_EVERY = 5.0  # seconds; a look at everything follows slow light, and finds what came too faintly to notice
_DELAY = 0.15  # the most seconds for which a change in a still picture goes unnoticed
_JITTER = 0.02  # of its size, by which a box moves when its object does not
_UNKNOWN_SPEED = 4.0  # sizes a second: a runner
_MARGIN, _LEAST_MARGIN = 0.6, 0.03  # round a change, as a share of a large object's sides and of the frame's longer one
_ROUNDING = 1e-3  # seconds


class Pace(NamedTuple):
    """The most seconds between two looks, and between two reports that nothing has changed."""

    longest: float
    rest: float


STORED, LIVE = Pace(0.3, 0.4), Pace(0.15, 0.0)  # the one is interpolated afterwards, and the other cannot be


@dataclass(frozen=True)
class Attention:
    """What is remembered of a video. It changes only with a frame that gets a `Plan`. Times are in seconds."""

    reference: np.ndarray | None = None  # the thumbnail, with each cell as it was at its last look
    size: list[int] = field(default_factory=list)  # of the frames
    time: float = -math.inf  # of the last plan
    due: float = -math.inf  # that of the next
    changed_at: float = -math.inf
    whole_at: float = -math.inf
    surveyed_at: float = -math.inf
    survey_cost: float = 0.0
    surveys: list[list[list[float]]] = field(default_factory=list)  # the boxes of the last few that found any
    speed: float | None = None  # of the objects that move, in their sizes a second
    marks: list[list[float]] | None = None  # boxes that a later look is to be compared with
    marked_at: float = -math.inf
    crops: bool | None = True  # whether the detector may get them; None until a function has been tried
    repeats: bool = True  # whether it is known to give the same for the same picture

    @property
    def idle(self) -> bool:
        """Whether nothing had changed at the last plan."""
        return self.changed_at < self.time

    def saved(self) -> dict[str, Any]:
        """Put it in a form that JSON keeps exactly."""
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        if self.reference is not None:
            packed = base64.b64encode(zlib.compress(self.reference.tobytes(), 1)).decode()
            values["reference"] = [list(self.reference.shape), packed]
        return values

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Attention":
        """Undo `saved`."""
        if values["reference"] is None:
            return cls(**values)
        shape, packed = values["reference"]
        reference = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8).reshape(shape)
        return cls(**values | {"reference": reference})


Lesson = Literal["sizes", "speed", "first boxes", "crop", "repeat"]


class Plan(NamedTuple):
    """How one frame is looked at.

    Attributes:
        windows: none if nothing has changed.
        changed: `[rows, columns]` the cells that have; None if no earlier detection is to be kept.
        lesson: what the next plan has to wait for.
        closely: the scale from which a window would have shown any object of this video.
    """

    windows: list[Window]
    changed: np.ndarray | None
    lesson: Lesson | None = None
    closely: float = 0.0


@dataclass
class Planner:
    """Plans the looks at one video. Without a `pace` every frame gets one, and pays for it with `stride` frames."""

    lens: Lens
    budget: Budget
    frame_rate: float
    pace: Pace | None = None
    stride: int = 1

    def first(self, earlier: Attention | None = None) -> Attention:
        """Give the state before any frame of a scene. Of an `earlier` one it keeps what is known of the detector."""
        if earlier is not None:
            return Attention(crops=earlier.crops, repeats=earlier.repeats)
        return Attention(crops=None if self.lens.opaque else self.lens.crops, repeats=not self.lens.opaque)

    def is_due(self, state: Attention, time: float) -> bool:
        """Tell whether a frame has to be compared with the earlier ones."""
        if self.pace is None or time < state.time:
            return True
        resting = state.idle and state.repeats and self.pace.rest
        if resting and state.due - _ROUNDING <= time < state.time + self.pace.rest + 2 * _DELAY:
            return round((time - state.time) * self.frame_rate) % self._watch == 0
        return time >= state.due - _ROUNDING

    def _rests(self, state: Attention, time: float) -> bool:
        """Tell whether a still picture needs no step. Steps lengthen slowly, for the tracker to learn of the halt."""
        rest = min(self.pace.rest, (state.time - state.changed_at) / 2) if self.pace else 0
        return time < state.time + rest - _ROUNDING

    def plan(self, state: Attention, pixels: Pixels, time: float) -> tuple[Plan | None, Attention]:
        """Decide on a video's next frame, and give the state after it. None passes the frame over."""
        if not self.is_due(state, time):
            return None, state
        thumbnail, size = thumbnail_of(pixels), size_of(pixels)
        if state.reference is None or state.size != list(size) or time < state.time:
            state = replace(self.first(state), reference=thumbnail, size=list(size))
            changed, known = np.ones((len(thumbnail) // CELL, thumbnail.shape[1] // CELL), bool), False
        else:
            changed, known = changed_cells(state.reference, thumbnail), True
        still = not changed.any()
        everything = time - state.whole_at >= _WHOLE_EVERY * (2 if state.changed_at < state.whole_at and still else 1)
        if still and state.repeats and not everything:
            if self._rests(state, time):
                return None, state
            return Plan([], changed), replace(state, time=time, due=self._after(time, self._watch))

        overview = self.lens.whole(size, self.budget.overview)
        if state.crops and (self.lens.free or overview.scale * _APART <= 1):
            active = self._with_margin(state, changed)
            plan, frames = self._spend(state, overview, changed, active, time)
            if plan.lesson == "sizes":
                state = replace(state, survey_cost=self.lens.cost(plan.windows))
            if everything and not active.all():
                closer = [window for window in plan.windows if window.scale > overview.scale]
                plan, active = plan._replace(windows=[overview, *closer]), np.ones_like(active)
        else:
            active, frames = np.ones_like(changed), self._least_frames()
            plan = Plan([overview], None)
        if known and (state.crops or not self.lens.opaque):
            plan = plan._replace(changed=changed)
        if self.lens.opaque:
            plan, state = self._doubted(state, plan, overview, changed)
        whole_at = time if active.all() else state.whole_at
        due = self._after(time, min(frames, self._watch) if still else frames)
        assert state.reference is not None
        reference = with_cells(state.reference, thumbnail, active)
        return plan, replace(
            state,
            reference=reference,
            time=time,
            due=due,
            changed_at=state.changed_at if still else time,
            whole_at=whole_at,
        )

    def _doubted(self, state: Attention, plan: Plan, overview: Window, changed: np.ndarray) -> tuple[Plan, Attention]:
        """Put a function to the tests of `trust.py`, with no more calls than it would get anyway."""
        if state.crops is None and overview.scale * _APART <= 1:
            if not state.marks:
                return Plan([overview], None, "first boxes"), state
            return Plan([trial_crop(overview)], changed, "crop"), state
        if not state.repeats and not changed.any():
            return plan._replace(lesson="repeat"), state
        return plan, state if state.repeats or plan.lesson else replace(state, marks=None)

    def _spend(
        self, state: Attention, overview: Window, changed: np.ndarray, active: np.ndarray, time: float
    ) -> tuple[Plan, int]:
        """Choose windows over the `active` cells round the `changed` ones, and the frames until the next look."""
        lens, budget, size = self.lens, self.budget, (overview.bottom, overview.right)
        top = max(budget.zoom if lens.free else 1.0, overview.scale)
        objects = np.array([box for boxes in state.surveys for box in boxes]).reshape(-1, 4)
        sizes = sizes_of(objects)
        small, large = np.quantile(sizes, [_TAIL, 1 - _TAIL]).tolist() if len(sizes) else (1.0, 1.0)
        wanted = min(max(budget.least_size / small, overview.scale), top)
        if (region := region_of(active, size)) is None:
            return Plan([overview], None, None, wanted / _STEP), 1
        most = self._most_frames(state)
        least = min(self._least_frames(), most)
        period = max(_SURVEY_SECONDS, state.survey_cost / (_SURVEY_SHARE * self._allowance * self.frame_rate))
        surveys = time - state.surveyed_at >= period / (1 if len(sizes) else _EARLY_SURVEY)
        soon, late = (self._allowance * (frames if self.pace else self.stride) for frames in (least, most))
        if not lens.free or (len(sizes) and large * overview.scale < _INVISIBLE * budget.least_size):
            late = max(late, _OVERDRAFT * self._allowance)
        choices: list[tuple[Region | None, float]]
        if surveys:
            wanted, choices = top, [(region, budget.survey)]
        elif large * overview.scale < _VISIBLE * budget.least_size:  # the overview would show hardly anybody
            choices = [(region, late)]
        else:
            near = _cells_near(objects[sizes * overview.scale < budget.least_size], active.shape, size)
            if (specks := _specks(region, changed, size, _VISIBLE * budget.least_size / overview.scale)).any():
                near, wanted = near | specks, max(wanted, min(2 * overview.scale, top))
            choices = [(region, soon), (region_of(active & near, size), late)]
        windows = self._closest(overview, region, choices, wanted)
        frames = min(max(round(lens.cost(windows) / self._allowance), least), most)
        if surveys:
            return Plan(windows, None, "sizes", windows[-1].scale), frames
        return Plan(windows, None, "speed" if state.marks else None, wanted / _STEP), frames

    def _closest(
        self, overview: Window, region: Region, choices: list[tuple[Region | None, float]], wanted: float
    ) -> list[Window]:
        """Cover `region`, and near the `wanted` scale one of the `choices`: each a part, and the most to pay."""
        lens, size = self.lens, (overview.bottom, overview.right)
        coarse = lens.cover(region, size, overview.scale) if lens.free else [overview]
        if lens.cost(coarse) > _NEARLY_ALL * lens.cost([overview]):
            coarse = [overview]  # the decoder's planes give that sooner than a crop
        for step in range(round(math.log(wanted / overview.scale, _STEP)), 0, -1):
            scale = min(overview.scale * _STEP**step, wanted)
            if scale < _APART * overview.scale and not lens.free:
                break
            for part, limit in choices:
                part = part if scale >= _APART * overview.scale else region
                windows = lens.cover(part, size, scale)
                largest = max((min(own.right - own.left, own.bottom - own.top) for own in windows), default=0) * scale
                if not (lens.free and part is region and (largest <= _LARGEST * min(lens.size) or step < 2)):
                    windows = coarse + windows
                if lens.cost(windows) <= limit:
                    return windows
        return coarse

    @property
    def _allowance(self) -> float:
        return self.budget.pixels if self.lens.free else self.budget.calls

    def _with_margin(self, state: Attention, changed: np.ndarray) -> np.ndarray:
        """Widen the `changed` cells, since somebody may move only an arm."""
        margin = np.full(2, _LEAST_MARGIN * max(state.size))
        if state.surveys:
            boxes = np.concatenate(state.surveys)
            margin = np.maximum(margin / 2, _MARGIN * np.quantile(boxes[:, :1:-1] - boxes[:, 1::-1], 0.9, axis=0))
        for axis, cells in enumerate(np.ceil(margin / state.size * changed.shape).astype(int).tolist()):
            places = np.arange(changed.shape[axis])
            band = (np.abs(places[:, None] - places) <= cells).astype(np.float32)
            changed = (changed @ band if axis else band @ changed) > 0
        return changed

    @property
    def _watch(self) -> int:
        """The frames between two comparisons of a picture that stands still."""
        return 1 + int(_DELAY * self.frame_rate)

    def _frames(self, seconds: float) -> int:
        return max(int(seconds * self.frame_rate * 1.01), 1)  # 29.97 counts as 30

    def _least_frames(self) -> int:
        rate = self.budget.most_rate if self.lens.free else self.budget.own_rate
        return self._frames(1 / rate) if rate else 1

    def _most_frames(self, state: Attention) -> int:
        seconds = self.budget.reach / max(_UNKNOWN_SPEED if state.speed is None else state.speed, 1e-3)
        paid = round(self.budget.overview / self.budget.pixels) if self.lens.free else self._least_frames()
        return max(self._frames(min(seconds, self.pace.longest)), paid) if self.pace else 1

    def _after(self, time: float, frames: int) -> float:
        return time + (frames - 0.5) / self.frame_rate if frames > 1 else time


def trial_crop(whole: Window) -> Window:
    """Give the window that a function is tried on. It leaves out little, since its frame gets no other."""
    return whole._replace(left=whole.right // 16, top=whole.bottom // 16)


def learn_motion(state: Attention, lesson: Lesson, boxes: np.ndarray) -> Attention:
    """Take in the clear `boxes` `[M, 4]` of a survey, or of the look after one."""
    if lesson == "sizes":
        kept = boxes[:: math.ceil(max(len(boxes), 1) / _MOST_OBJECTS)].tolist()
        surveys = [*state.surveys, kept][-_SURVEYS_KEPT:] if kept else state.surveys
        return replace(state, surveys=surveys, surveyed_at=state.time, marks=boxes.tolist(), marked_at=state.time)
    before, seconds = np.array(state.marks), state.time - state.marked_at
    if not len(boxes) or seconds <= 0:
        return replace(state, marks=None)
    centres, earlier = ((own[:, :2] + own[:, 2:]) / 2 for own in (boxes, before))
    shifts = np.linalg.norm(centres[:, None] - earlier, axis=2).min(1) / sizes_of(boxes)
    speed = float(np.clip(np.median(shifts) - _JITTER, 0, 1)) / seconds
    return replace(state, marks=None, speed=speed if state.speed is None else (speed + state.speed) / 2)


def sizes_of(boxes: np.ndarray) -> np.ndarray:
    """Give `[M]` the side of a square as large as each of `boxes` `[M, 4]`."""
    return np.sqrt(np.maximum((boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1]), 1))


def _cells_near(boxes: np.ndarray, grid: tuple[int, ...], size: tuple[int, int]) -> np.ndarray:
    """Mark the cells of a `grid` that the objects in `boxes` `[M, 4]` may reach before the next survey."""
    reach = sizes_of(boxes)[:, None] * [3.0, 0.75]
    low, high = boxes[:, :2] - reach, boxes[:, 2:] + reach
    x, y = ((np.arange(cells) + 0.5) * side / cells for cells, side in zip(grid[::-1], size[::-1], strict=True))
    across, down = (x > low[:, :1]) & (x < high[:, :1]), (y > low[:, 1:]) & (y < high[:, 1:])
    return down.T.astype(np.float32) @ across.astype(np.float32) > 0


def _specks(region: Region, changed: np.ndarray, size: tuple[int, int], side: float) -> np.ndarray:
    """Mark the cells of those parts of `region` in which what has `changed` would fit a square of that `side`."""
    if region.parts:
        return np.logical_or.reduce([_specks(part, changed, size, side) for part in region.parts])
    cell = np.divide(size, changed.shape)
    left, top, right, bottom = np.rint(np.divide(region.box, np.tile(cell[::-1], 2))).astype(int).tolist()
    marks, own = np.zeros_like(changed), changed[top:bottom, left:right]
    marks[top:bottom, left:right] = own.any(1).sum() * own.any(0).sum() * cell.prod() < side**2
    return marks
