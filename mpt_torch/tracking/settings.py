"""Every setting of the tracker. The defaults are ImprAsso's.

A `float` setting is numeric: the step reads it from a tensor that can differ per stream. All others are structural:
they choose the code that runs, hold for the whole batch, and changing one needs a new compile.
"""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer, field_validator, model_validator
from torch import Tensor

from mpt_torch.options import choices_of
from mpt_torch.tracking.names import hint, spelt_out, unknown_setting

TrackedDistance = Literal["displacement", "tracked_iou", "tracked_sum"]
MotionDistance = Literal["iou", "giou", "diou", "ciou", "l2", "mahalanobis", "rda", "buffered", TrackedDistance]
Values = dict[str, Tensor]
"""The numeric settings by name, each `[B, 1]` or `[1, 1]`. The step adds `elapsed` and a stream's own estimates."""

REFERENCE_RATE = 30.0  # `clock: seconds` counts frames of this rate, at which the papers chose their constants


class _Auto(float):
    """A threshold that is left to the tracker. Tensors hold it as a number that nobody would type."""

    def __repr__(self) -> str:
        return "auto"


_AUTO_NUMBER = 2459 / 4096
AUTO = _Auto(_AUTO_NUMBER)
ADAPTIVE_PARTS = {
    **dict.fromkeys(["acceleration", "divergence_noise", "fading", "score_fusion", "overlap_gate", "reconfirm"], False),
    **dict.fromkeys(["postpone_missing", "postpone_surplus", "remove_duplicates"], False),
    **{"filter": "botsort", "nsa": "variance", "preserve": "size", "preserve_when": "lost", "fusion": "sum"},
    **{"motion_distance": "buffered", "low_distance": "buffered", "gate": "none", "low_to_inactive": True},
    **{"matching": "combined", "rematch": "none"},
}
"""An adaptive tracker has its own filter and distance, so these settings are fixed in it."""

_DISTANCES = ("motion_distance", "gate", "low_distance", "rematch_distance")
_THRESHOLDS = ("high_score", "birth_score")
_NEED_COVARIANCE = ("mahalanobis", "buffered")


def _number(default: float, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **(limits or {"ge": 0}))


def _share(default: float, description: str) -> Any:
    return _number(default, description, ge=0, le=1)


class Settings(BaseModel):
    """One tracker configuration."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    adaptive: bool = Field(
        False, description="Learn each stream's motion and scale of scores, and show a track once it has evidence."
    )

    # Scores
    score_scale: float = _number(1.0, "Scores are multiplied by this first: 0.01 for per cent.", gt=0)
    score_offset: float = Field(0.0, description="Added to the scores after `score_scale`.")
    min_score: float = _share(0.1, "Detections below this are dropped (s_min).")
    high_score: float = _share(
        0.6, "Detections above this are high, the others low (s_track). `default` also takes `auto`."
    )
    birth_score: float = _share(
        0.7, "A detection needs this much to start a track (s_init). `default` also takes `auto`."
    )

    # Time
    clock: Literal["frames", "steps", "seconds"] = Field(
        "frames", description="Unit of ages and velocities: source frames, calls of the step, or 1/30 s."
    )
    frame_rate: float = _number(30.0, "Source frames a second, for `clock: seconds`. Runners take the source's.", gt=0)
    max_age: float = _number(35.0, "How long a track is kept without a detection (i_max).", ge=0, le=1e5)

    # Kalman filter
    filter: Literal["sort", "deepsort", "botsort", "feet", "none"] = Field(
        "deepsort",
        description="Coordinates: centre with area and aspect, aspect and height, or size; feet with size. "
        "With `none` a track stays at its last detection.",
    )
    acceleration: bool = Field(False, description="Add accelerations to the state.")
    position_noise: float = _number(1 / 20, "Process noise of a position, as a share of the box's size.", gt=0)
    velocity_noise: float = _number(1 / 160, "Process noise of a velocity, as a share of the box's size.", gt=0)
    acceleration_noise: float = _number(1 / 180, "Process noise of an acceleration, in box sizes.", gt=0)
    measurement_noise: float = _number(1 / 20, "Noise of a detection, as a share of the box's size.", gt=0)
    size_noise: float = _number(1.0, "Factor on the process noise of width and height (`botsort`, `feet`).", gt=0)
    vertical_noise: float = _number(1.0, "Factor on the process noise of y and height (`botsort`, `feet`).", gt=0)
    nsa: Literal["none", "variance", "deviation"] = Field(
        "variance", description="Which measure of a detection's noise is scaled by 1 - score (NSA)."
    )
    preserve: Literal["none", "height", "size"] = Field(
        "height", description="Which rates of change are zeroed before a prediction (HP)."
    )
    preserve_when: Literal["always", "lost"] = Field("always", description="Which tracks `preserve` applies to.")
    divergence_noise: bool = Field(False, description="Scale process noise by 2 - IoU of the last match (DAM).")
    fading: bool = Field(False, description="Inflate the covariance after a large innovation (FKF).")
    max_fading: float = _number(1.01, "Upper limit of the fading factor (alpha).", ge=1)

    # Distances
    motion_distance: MotionDistance = Field("diou", description="Distance between a track's box and a detection.")
    rda_threshold: float = _number(0.5, "From here on, `rda` takes the aspect ratio into account (sigma).")
    adjacent_gate: Literal["distance", "overlap", "none"] = Field(
        "distance", description="`tracked_iou` forbids 1 - IoU above `adjacent_iou`, or IoU below it, or nothing."
    )
    buffer_scale: float = _number(1.0, "`buffered` widens both boxes by so many deviations of the predicted place.")
    foot_weight: float = _number(1.0, "Weight in `buffered` of the offset between the bottom edges, or the anchors.")
    height_weight: float = _number(1.0, "Weight in `buffered` of the relative difference in height, or in size.")
    score_weight: float = _number(0.2, "Weight in `buffered` of the change of score since the last detection.")
    score_fusion: bool = Field(False, description="Multiply the motion similarity by the detection's score.")
    max_distance: float = _number(0.8, "Limit for a high detection matched on motion alone (d_max).", gt=0)
    appearance_distance: Literal["none", "cosine", "l2"] = Field(
        "cosine", description="Distance between unit embeddings; `none` ignores them."
    )
    appearance_memory: Literal["mean_feature", "ema", "min", "mean", "mean+min"] = Field(
        "mean_feature", description="How a track's past embeddings are compared with a detection's."
    )
    bank_size: int = Field(15, ge=1, le=1000, description="Embeddings kept for each track (n_feat).")
    ema_momentum: float = _share(0.9, "Weight of the past in `ema` (alpha).")
    fusion: Literal["sum", "min"] = Field("sum", description="How the two weighted distances are joined.")
    motion_weight: float = _number(0.2, "Weight of the motion distance in the fusion (lambda).")
    appearance_weight: float = _number(0.8, "Weight of the appearance distance in the fusion (1 - lambda).")
    max_appearance_distance: float = _number(0.5, "`fusion: min` ignores appearance distances above this.")
    appearance_overlap: float = _share(0.5, "`fusion: min` ignores appearance where the IoU is below this.")
    max_fused_distance: float = _number(0.65, "Limit for a high detection matched with appearance (d_max^h).", gt=0)
    overlap_gate: bool = Field(True, description="Forbid fused pairs whose IoU is `min_overlap` or less.")
    min_overlap: float = _share(0.1, "The Combined Distance's least IoU (o_min).")
    gate: MotionDistance | Literal["none", "appearance"] = Field(
        "none", description="A distance that only forbids pairs with high detections."
    )
    max_gate_distance: float = _number(9.4877, "Limit of the `gate` distance.")
    low_distance: MotionDistance | Literal["appearance", "fused"] = Field(
        "iou", description="Distance to low detections."
    )
    max_low_distance: float = _number(0.19, "Limit for a low detection (d_max^l).", gt=0)

    # Matching
    matching: Literal["single", "cascade", "two_stage", "combined"] = Field(
        "combined",
        description="High detections only, at once or by the tracks' age; high, then low; or both in one matrix (CM).",
    )
    solver: Literal["optimal", "greedy"] = Field(
        "optimal", description="The least total distance, or each detection's nearest free track in order of score."
    )
    masking: bool = Field(True, description="Pairs beyond their limit are left out before solving, not undone after.")
    favour_close: bool = Field(False, description="Maximise squared affinities: one close pair beats two loose ones.")
    rematch: Literal["none", "tentative", "active", "all"] = Field(
        "none",
        description="Which unmatched tracks get a last stage with the high detections that are left. With `tentative` "
        "and `active`, tentative tracks take part in no other.",
    )
    rematch_distance: MotionDistance | Literal["same"] = Field(
        "same", description="Distance in the `rematch` stage; `same` is the first's."
    )
    max_rematch_distance: float = _number(0.7, "Limit of `rematch_distance`.", gt=0)
    low_to_inactive: bool = Field(True, description="Lost tracks may take low detections (L2I).")
    class_aware: bool = Field(True, description="A track keeps to detections of its own class.")
    solver_budget: int | None = Field(
        None, ge=0, description="A fixed number of solver steps, so that the step never reads from the device."
    )

    # Multiple hypotheses
    postpone_missing: bool = Field(False, description="Keep hypotheses where a group has fewer detections than tracks.")
    postpone_surplus: bool = Field(False, description="Keep hypotheses where a group has more detections than tracks.")
    postpone_lost: bool = Field(True, description="Lost tracks can make a group ambiguous too.")
    similarity_margin: float = _number(0.1, "Distances are similar within this, on `max_distance`'s scale (Delta).")
    max_hypotheses: float = _number(10.0, "Hypotheses kept for one group (h_max).", ge=2, le=1000)
    hypothesis_slots: int = Field(40, ge=2, le=1000, description="Hypotheses kept for all groups of a stream together.")
    max_delay: int = Field(40, ge=1, le=1000, description="Steps that a decision can wait, and a revision reach back.")

    # Births
    occlusion_aware_births: bool = Field(True, description="No track starts on top of another (OAI).")
    max_overlap: float = _share(0.55, "A new track's greatest IoU with any other (o_max).")
    tentative: bool = Field(False, description="New tracks are hidden until confirmed, and die on a miss before.")
    confirm_hits: float = _number(2.0, "Detections in a row that confirm a tentative track (n_init).", ge=1)
    grace_steps: float = _number(
        0.0, "Tracks that start in a stream's first so many steps are confirmed at once.", ge=0, le=1e5
    )
    reconfirm: bool = Field(False, description="As in SORT, a miss ends no tentative track but restarts every count.")

    # Returns
    return_window: float = _number(
        0.0, "Somebody who returns within so many seconds gets the old id by appearance. 0 is off.", ge=0, le=3600
    )
    max_return_distance: float = _number(
        0.3, "Limit for a return, where 0 is the usual distance within one track and 1 that between two.", gt=0
    )
    return_slots: int = Field(
        0, ge=0, le=10_000, description="Ended tracks that a stream remembers. A `return_window` makes it 128."
    )

    # Duplicates and output
    frame_width: float = _number(0.0, "Results stay inside a frame of this size, if their detections do. 0 is unknown.")
    frame_height: float = _number(0.0, "The height of that frame. Commands take its size from the source.")
    remove_duplicates: bool = Field(False, description="Of a seen and a lost track in one place, end the shorter.")
    duplicate_overlap: float = _share(0.85, "The IoU above which `remove_duplicates` ends a track.")
    blend_boxes: bool = Field(False, description="Report a box between the filter's and the detection's.")
    detection_share: float = _share(0.75, "The detection's share in the box that `blend_boxes` reports.")
    output_filter: bool = Field(False, description="Hide small and wide boxes, as ByteTrack's evaluation does.")
    min_area: float = _number(100.0, "`output_filter` hides boxes of this many pixels or fewer.")
    max_aspect: float = _number(1.6, "`output_filter` hides boxes whose width over height is above this.", gt=0)

    # Post-processing
    post: str = Field("gsi", description="The post-processing of whole videos: steps joined by commas.")
    max_gap: float = _number(30.0, "Longer gaps, in frames, are not interpolated.", ge=0, le=1e5)
    min_length: float = _number(30.0, "Tracks that were seen for fewer frames are not interpolated.")
    gsi_tau: float = _number(12.0, "Smoothness of Gaussian smoothed interpolation (tau).", ge=1, le=100)
    aflink_weights: str | None = Field(None, description="A file from `mpt train aflink`, in place of ours.")
    link_weights: str | None = Field(None, description="A file from `mpt train link`, in place of ours.")

    @field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError("true and false are not among its values")
        if isinstance(value, str):
            choices = choices_of(cls.model_fields[info.field_name].annotation)
            value = spelt_out(value, choices + ["auto"] * (info.field_name in _THRESHOLDS))
        return AUTO if info.field_name in _THRESHOLDS and isinstance(value, str) and value == "auto" else value

    @field_validator(*_THRESHOLDS)
    @classmethod
    def _auto_kept(cls, value: float) -> float:
        return AUTO if is_auto(value) else value

    @field_serializer(*_THRESHOLDS)
    def _auto_dumped(self, value: float, info: Any) -> float | str:
        return "auto" if info.mode == "json" and is_auto(value) else float(value)

    @model_validator(mode="after")
    def _parts_fit(self) -> "Settings":
        if self.filter == "none":
            needy = [name for name in ("acceleration", "divergence_noise", "fading") if getattr(self, name)]
            if needy := needy + [name for name in _DISTANCES if getattr(self, name) in _NEED_COVARIANCE]:
                raise ValueError(f"{needy[0]}={getattr(self, needy[0])} needs a Kalman filter, but filter is none")
        for name, value in ADAPTIVE_PARTS.items() if self.adaptive else ():
            if getattr(self, name) != value:
                raise ValueError(f"adaptive=true needs {name}={value}; start from the preset `default`, or `upright`")
        if self.return_slots and not self.adaptive:
            raise ValueError("return_window and return_slots need the preset `default`")
        return self

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """A validated copy. An unknown name or a bad value raises a ValueError that names it."""
        try:
            return Settings(**{**self.model_dump(), **spelt_changes(changes)})
        except ValidationError as error:
            problems = {str(problem["loc"][0]) if problem["loc"] else "": problem for problem in error.errors()}
            raise ValueError("; ".join(_explain(name, problem) for name, problem in problems.items())) from None

    @property
    def postpones(self) -> bool:
        """Whether the step keeps hypotheses, and so may revise earlier frames."""
        return self.postpone_missing or self.postpone_surplus

    @property
    def reads_predictions(self) -> bool:
        """Whether any distance uses a network's displacements, tracked boxes or adjacent IoU."""
        return any(getattr(self, name) in get_args(TrackedDistance) for name in _DISTANCES)

    def rescaled(self, scores: Any) -> Any:
        """An array of scores in the very float32 arithmetic of the step, so that both agree at a threshold."""
        return scores.astype("float32") * self.score_scale + self.score_offset

    def uses(self, distance: str) -> bool:
        """Whether any stage or gate is set to this distance."""
        return any(getattr(self, name) == distance for name in _DISTANCES)

    def structure(self) -> dict[str, Any]:
        """The settings that choose the step's code."""
        return self.model_dump(exclude={*NUMERIC, "post", "aflink_weights", "link_weights"})


NUMERIC = tuple(name for name, field in Settings.model_fields.items() if field.annotation is float)


def is_auto(threshold: Any) -> Any:
    """Whether a threshold, as a number or a tensor, is left to the tracker."""
    return abs(threshold - _AUTO_NUMBER) < 1e-6


def thresholds(settings: Settings) -> str:
    """The two thresholds with their values, for a message."""
    return f"birth_score ({settings.birth_score}) and high_score ({settings.high_score})"


def spelt_changes(changes: Mapping[Any, Any]) -> dict[str, Any]:
    """`changes` under the settings' own names, whatever their case and punctuation."""
    known = Settings.model_fields
    return {name if name in known else spelt_out(str(name), known): value for name, value in changes.items()}


def _explain(name: str, problem: Mapping[str, Any]) -> str:
    if not name:
        return str(problem["msg"]).removeprefix("Value error, ")
    if name not in Settings.model_fields:
        return unknown_setting(name, Settings.model_fields)
    value = problem["input"]
    if choices := choices_of(Settings.model_fields[name].annotation):
        return f"{name} cannot be {value!r}{hint(str(value), choices)} It is one of {', '.join(choices)}"
    return f"{name} cannot be {value!r}: {problem['msg'].removeprefix('Value error, ').lower()}"
