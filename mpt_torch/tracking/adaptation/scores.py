"""How far each detection is trusted: by its class's scale of scores in the stream, unless a threshold is set."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.adaptation.statistics import CLASSES, estimates, on_grid
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values, is_auto
from mpt_torch.tracking.state import State, Statistics, taken

# Scores.
_PRIOR_SCORE = 0.85
_MIN_TYPICAL = 0.35  # a detector that stays far under this is taken to see nothing
_MIN_CANDIDATE = 0.2
_MARGIN, _SPREAD, _SHARE = 1.0, 1.1, 0.75
_EMPHASIS = 3  # a score weighs as this power of itself, so that half-hidden objects do not become the measure of all
_MEMORY = 300.0  # in 1/30 s, of the time in which the class is seen moving
_UNTRUSTED, _TRUSTED = 0.31, 0.94  # confidences


def calibrate(settings: Settings, values: Values, state: State, seen: Observed) -> tuple[Values, Observed]:
    """Add the stream's estimates to the values, and give each detection a `trust`. Over a half, it is high."""
    assert state.statistics is not None
    sums = _sums(state.statistics, settings.class_aware and seen.labels is not None)
    values = values | estimates(state.statistics, values["elapsed"]) | _scales(sums)
    own = confidence(values, seen.scores, seen.labels)
    gradual = ((own - _UNTRUSTED) / (_TRUSTED - _UNTRUSTED)).clamp(0, 1)
    trust = torch.where(is_auto(values["high_score"]), gradual, seen.high.to(gradual.dtype))
    return values, seen._replace(confidence=own, trust=trust, high=seen.usable & (trust > 0.5))


def _sums(statistics: Statistics, by_class: bool) -> Tensor:
    """Give `[B, 3, C]` the sums of all classes, or those of class 0 alone, which detections without labels have."""
    first = statistics.scores[:, :, None]
    return torch.cat([first, statistics.class_scores], 2) if by_class else first


def _scales(sums: Tensor) -> Values:
    """Estimate each class's scale from `sums` `[B, 3, C]`, as `[B, C]`. Up to a `score_samples` of 1 it is a guess."""
    weight, scores, squares = sums.unbind(1)
    typical = ((scores + 0.03 * _PRIOR_SCORE) / (weight + 0.03)).clamp(min=_MIN_TYPICAL)
    mean = scores / weight.clamp(min=1e-6)
    deviation = sqrt((squares / weight.clamp(min=1e-6) - mean * mean).relu())
    return {
        "sure_score": typical - _MARGIN * deviation,
        "score_slope": 1 / (_SPREAD * deviation + _SHARE * typical),
        "score_samples": weight,
    }


def _of_class(scale: Tensor, labels: Tensor | None) -> Tensor:
    """Pick from `scale` `[B, C]` for `labels` `[B, X]`."""
    return scale if labels is None or scale.shape[1] == 1 else scale.gather(1, labels % CLASSES)


def confidence(values: Values, scores: Tensor, labels: Tensor | None) -> Tensor:
    """Put `scores` `[B, X]` on their classes' scales: 1 is as good as those of steady tracks, and 0 is worthless."""
    sure, slope = (_of_class(values[name], labels) for name in ("sure_score", "score_slope"))
    return (1 + (scores - sure) * slope).clamp(0, 1.1)


def scale_is_guessed(values: Values, labels: Tensor) -> Tensor:
    """Mark `[B, N]` or `[B, 1]` the `labels` `[B, N]` of which too little has been seen moving."""
    return _of_class(values["score_samples"], labels) <= 1


def with_scores(
    values: Values, statistics: Statistics, seen: Observed, index: Tensor, counted: Tensor, moving: Tensor
) -> Statistics:
    """Learn from the detections, `index` `[B, N]`, of the `counted` `[B, N]` tracks, in classes where one is `moving`.

    A scene in which nothing moves may hold nothing but false boxes, so it teaches nothing, and nothing is forgotten.
    """
    scores = taken(seen.scores, index).detach()
    weight = counted.to(scores.dtype) * 8  # scaled up, so that faint scores stay above the grid
    for _ in range(_EMPHASIS):
        weight = weight * scores
    samples = on_grid(torch.stack([weight, weight * scores, weight * scores * scores, moving.to(scores.dtype)], 1))
    by_class = values["score_samples"].shape[1] > 1
    if by_class and seen.labels is not None:
        classes = (taken(seen.labels, index) % CLASSES)[:, None].expand_as(samples)
        added = samples.new_zeros(samples.shape[0], 4, CLASSES).scatter_add(2, classes, samples)
    else:
        added = samples.sum(2, keepdim=True)
    sums, kept = _sums(statistics, by_class).detach(), _MEMORY / (_MEMORY + values["elapsed"].detach()[:, :, None])
    sums = torch.where(added[:, 3:] > 0, sums * kept + added[:, :3] / 8, sums)
    return replace(
        statistics, scores=sums[:, :, 0], class_scores=sums[:, :, 1:] if by_class else statistics.class_scores
    )


def may_start(settings: Settings, values: Values, state: State, seen: Observed, tiled: bool) -> Tensor:
    """Mark `[B, M]` the detections that may begin a candidate. What covers one is weighed when it is confirmed."""
    least = torch.where(is_auto(values["birth_score"]), _MIN_CANDIDATE, values["birth_score"])
    return seen.usable & (seen.scores >= least) & (seen.high | is_auto(values["high_score"]))


def birth_confidence(values: Values, state: State) -> Tensor:
    """Give each track's `confidence` `[B, N]`, but at least 1 where it meets a `birth_score` of the user's."""
    vouched = ~is_auto(values["birth_score"]) & (state.scores >= values["birth_score"])
    calibrated = confidence(values, state.scores, state.labels)
    return torch.where(vouched, calibrated.clamp(min=1), calibrated)
