"""Signs that a result and its ground truth count frames, pixels or classes differently."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpt_torch.evaluation.hota import Truth
from mpt_torch.evaluation.own_labels import Group

_HALF_OVERLAP = 9  # the place of 0.5 among HOTA's thresholds


def find_mismatches(truth: np.ndarray, tracks: np.ndarray, groups: Sequence[Group], stride: int) -> Iterator[str]:
    """A sentence for each thing that would make the scores mislead."""
    if not len(truth) or not len(tracks):
        return
    true, found = np.unique(truth[:, 0]), np.unique(tracks[:, 0])
    if {true[0], found[0]} == {0, 1} and (found[0] == 0 or true[-1] < found[-1]):
        yield f"the truth counts its frames from {true[0]:.0f}, and the result from {found[0]:.0f}"
    elif np.mean((tracks[:, 0] < true[0]) | (tracks[:, 0] > true[-1])) > 0.25:
        yield (
            f"the truth has frames {true[0]:.0f} to {true[-1]:.0f} and the result {found[0]:.0f} to {found[-1]:.0f}; "
            "tracks in frames without truth count as false"
        )
    steps = [int(np.gcd.reduce(np.diff(frames).astype(np.int64), initial=0)) for frames in (true, found)]
    if min(len(true), len(found)) > 4 and steps[0] != steps[1] and stride % max(steps):
        sparse = "truth" if steps[0] > steps[1] else "result"
        yield f"the {sparse} has only one frame in {max(steps)}; to score only those, give --stride {max(steps)}"
    in_pixels = [np.abs(rows[:, 2:6]).max() > 2 for rows in (truth, tracks)]
    if in_pixels[0] != in_pixels[1]:
        yield f"only the {'truth' if in_pixels[0] else 'result'} is in pixels; the other's boxes lie in 0..1"
    if len(groups) > 1:
        as_one = [Group(true=tuple(number for group in groups for number in group.true or ()))]
        apart, together = (
            Truth("", truth, None, stride, own).count(tracks)[0, _HALF_OVERLAP] for own in (groups, as_one)
        )
        if apart < together / 2:
            yield "most tracks lie on true boxes of another class; if the numbers differ, name both sides' classes"
