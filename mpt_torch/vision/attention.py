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

_SMALL_SHARE = 0.2  # of the objects, that may stay smaller than the budget's `least_size`
_MOST_ZOOM = 1.5  # enlarging further shows nothing new
_STEP = 2**0.25  # between the scales that are tried
_APART = 1.4  # two scales that are closer than this show the same
_SURVEYS_KEPT, _MOST_OBJECTS = 4, 200
_SURVEY_FRAMES, _SURVEY_SECONDS = 60, 1.5  # the least between two surveys
_EARLY_SURVEY = 4  # times as often, while nothing is known
_WHOLE_EVERY = 5.0  # seconds; a look at everything follows slow light, and finds what came too faintly to notice
_WATCH = 0.1  # seconds between two comparisons of a picture that stands still
_FAST = 0.75  # the quantile of the speeds that counts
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
    idle: bool = False  # nothing had changed at the last
    whole_at: float = -math.inf
    surveyed_at: float = -math.inf
    surveys: list[list[list[float]]] = field(default_factory=list)  # the boxes of the last few that found any
    speed: float | None = None  # of the quicker objects, in their sizes a second
    marks: list[list[float]] | None = None  # boxes that a later look is to be compared with
    marked_at: float = -math.inf
    crops: bool | None = True  # whether the detector may get them; None until a function has been tried
    repeats: bool = True  # whether it is known to give the same for the same picture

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
        if state.idle and state.due - _ROUNDING <= time < state.time + self.pace.rest:
            return round((time - state.time) * self.frame_rate) % self._frames(_WATCH) == 0
        return time >= state.due - _ROUNDING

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
        assert state.reference is not None
        everything, still = time - state.whole_at >= _WHOLE_EVERY, not changed.any()
        if still and state.repeats and not everything:
            if state.idle and self.pace and time < state.time + self.pace.rest - _ROUNDING:
                return None, state
            return Plan([], changed), replace(state, time=time, due=self._after(time, self._frames(_WATCH)), idle=True)

        overview = self.lens.whole(size, self.budget.overview)
        if state.crops and (self.lens.free or overview.scale * _APART <= 1):
            active = np.ones_like(changed) if everything else self._with_margin(state, changed)
            plan, frames = self._spend(state, overview, active, time, still)
        else:
            active, frames = np.ones_like(changed), self._least_frames()
            plan = Plan([overview], None)
        if known and (state.crops or not self.lens.opaque):
            plan = plan._replace(changed=changed)
        if self.lens.opaque:
            plan, state = self._doubted(state, plan, overview, still)
        whole_at = time if active.all() else state.whole_at
        due = self._after(time, min(frames, self._frames(_WATCH)) if still else frames)
        reference = with_cells(state.reference, thumbnail, active)
        return plan, replace(state, reference=reference, time=time, due=due, idle=still, whole_at=whole_at)

    def _doubted(self, state: Attention, plan: Plan, overview: Window, still: bool) -> tuple[Plan, Attention]:
        """Put a function to the tests of `trust.py`, with no more calls than it would get anyway."""
        if state.crops is None and overview.scale * _APART <= 1:
            if not state.marks:
                return Plan([overview], None, "first boxes"), state
            shifted = overview._replace(left=overview.right // 16, top=overview.bottom // 16)
            return Plan([shifted], None, "crop"), state
        if not state.repeats and still:
            return plan._replace(lesson="repeat"), state
        return plan, state if state.repeats or plan.lesson else replace(state, marks=None)

    def _spend(
        self, state: Attention, overview: Window, active: np.ndarray, time: float, still: bool
    ) -> tuple[Plan, int]:
        """Choose the windows over the `active` cells, and the number of frames until the next look."""
        lens, budget, size = self.lens, self.budget, (overview.bottom, overview.right)
        region, top = region_of(active, size), max(_MOST_ZOOM if lens.free else 1.0, overview.scale)
        objects = np.array([box for boxes in state.surveys for box in boxes]).reshape(-1, 4)
        sizes = sizes_of(objects)
        wanted = budget.least_size / np.quantile(sizes, _SMALL_SHARE) if len(sizes) else top
        least, most = self._least_frames(), self._most_frames(state)
        allowance = budget.calls if not lens.free else budget.pixels
        if not lens.free:
            coarse = [overview]
        elif lens.cost(coarse := lens.cover(region, size, overview.scale)) > 0.8 * lens.cost([overview]):
            coarse = [overview]  # the decoder's planes give that sooner than a crop

        period = max(_SURVEY_SECONDS, _SURVEY_FRAMES / self.frame_rate) / (1 if len(sizes) else _EARLY_SURVEY)
        surveys = not still and time - state.surveyed_at >= period
        if surveys:
            wanted, choices = top, [(region, budget.survey)]
        else:
            choices = [(region, allowance * (least if self.pace else self.stride))]
            if len(sizes):
                small = objects[sizes * overview.scale < budget.least_size]
                near = region_of(active & _cells_near(small, active.shape, size), size)
                choices.append((near, allowance * (most if self.pace else self.stride)))
        windows = coarse
        steps = math.floor(math.log(min(max(wanted, overview.scale), top) / overview.scale, _STEP) + 0.5)
        for scale in (min(overview.scale * _STEP**step, top) for step in range(steps, 0, -1)):
            if found := self._closer(coarse, region, choices, size, scale, overview.scale):
                windows = found
                break
        frames = min(max(round(lens.cost(windows) / allowance), least), most)
        lesson: Lesson | None = "sizes" if surveys else "speed" if state.marks and not still else None
        closely = min(wanted, top) / _STEP if len(sizes) or surveys else 0.0
        return Plan(windows, None, lesson, min(closely, windows[-1].scale) if surveys else closely), frames

    def _closer(
        self,
        coarse: list[Window],
        region: Region | None,
        choices: list[tuple[Region | None, float]],
        size: tuple[int, int],
        scale: float,
        overview: float,
    ) -> list[Window] | None:
        """Give the windows for the first of the `choices`, a region and the most it may cost, that `scale` fits."""
        for part, limit in choices:
            if scale >= _APART * overview:
                windows = coarse + self.lens.cover(part, size, scale)
            elif self.lens.free:
                windows = self.lens.cover(region, size, scale)
            else:
                return None
            if self.lens.cost(windows) <= limit:
                return windows
        return None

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

    def _frames(self, seconds: float) -> int:
        return max(int(seconds * self.frame_rate * 1.01), 1)  # 29.97 counts as 30

    def _least_frames(self) -> int:
        rate = self.budget.most_rate if self.lens.free else self.budget.own_rate
        return self._frames(1 / rate) if rate else 1

    def _most_frames(self, state: Attention) -> int:
        seconds = self.budget.reach / max(_UNKNOWN_SPEED if state.speed is None else state.speed, 1e-3)
        return max(self._frames(min(seconds, self.pace.longest)), self._least_frames()) if self.pace else 1

    def _after(self, time: float, frames: int) -> float:
        return time + (frames - 0.5) / self.frame_rate if frames > 1 else time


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
    speed = float(np.quantile(np.minimum(shifts, 1), _FAST)) / seconds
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
