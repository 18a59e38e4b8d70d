"""What stands still: it keeps its id while it is hidden, and it is dropped only if the pixels show a fixture."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.appearance import Appearance
from mpt_torch.offline.link.matching import Links, joined, predecessors
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import LABEL, SCORE, SOURCE
from mpt_torch.ops.boxes import array_iou

_SAME_PLACE = 0.65  # IoU
_RESTS = 2.0 ** np.arange(-1, 7)  # seconds for which a box may be found to have rested
_SETTLED = 1.5  # seconds of rest on each side of a gap; a false box often lasts for less
_PATIENCE = 8  # seconds out of sight for each second of rest
_LONGEST = 600.0  # seconds out of sight
_BLOCK = 256  # ends compared at once

_LASTING = 3.0  # seconds
_ROOTED = 0.08  # the deviation of a fixture's place, in its own size
_FAINT = 0.75  # times the mean score of what moves
_SAMPLES = 7  # pictures, of which passers-by may spoil two
_GRID = 24  # cells along each side of a crop
_UNCHANGED = 0.97  # the correlation of a fixture's crops; somebody who stands or sits shifts more than that


class _Rest(NamedTuple):
    """Where N rows' tracks stood on one side of them."""

    boxes: np.ndarray  # [4, N]
    seconds: np.ndarray  # [N] 0 for what moved


def _rest(paths: Paths, at: np.ndarray, direction: int) -> _Rest:
    """How long the tracks had stood before the rows `at` `[N]` (`direction` -1), or went on standing after (1)."""
    steps = np.maximum(np.append(_RESTS[0] / 2, _RESTS) * paths.frame_rate / paths.stride, 1).round().astype(np.int64)
    near, inside = paths.along(at, direction * steps[:, None])
    boxes = paths.boxes[:, near]
    if paths.camera.moves:
        boxes += (paths.drift[:, at[None]] - paths.drift[:, near])[[0, 1, 0, 1]]
    # The row itself is often half hidden, so those further in tell the place.
    place = np.sort(boxes[:, :3], 1)[:, 1]
    stays = array_iou(boxes, place[:, None]) > _SAME_PLACE
    rested = np.logical_and.accumulate(stays, 0) & inside
    seconds = (np.abs(paths.times[near] - paths.times[at]) * rested)[1:].max(0) / paths.frame_rate
    return _Rest(place, seconds)


def _waits(paths: Paths, last: np.ndarray, first: np.ndarray, before: _Rest, after: _Rest) -> np.ndarray:
    """The IoU of the places before the rows `last` and after `first`, or 0 if the gap is too long for such a rest."""
    gap = (paths.times[first] - paths.times[last]) / paths.frame_rate
    shorter = np.minimum(before.seconds, after.seconds)
    rest = np.minimum(before.seconds + after.seconds, 4 * shorter) * (shorter >= _SETTLED)
    moved = before.boxes
    if paths.camera.moves:
        frames = paths.frames[last], paths.frames[first]
        moved = moved + paths.camera.shift(*frames, (moved[:2] + moved[2:]) / 2)[[0, 1, 0, 1]]
    overlap = array_iou(moved, after.boxes)
    return overlap * (overlap > _SAME_PLACE) * (gap > 0) * (gap <= np.minimum(_PATIENCE * rest, _LONGEST))


def stood_through(paths: Paths, at: np.ndarray) -> np.ndarray:
    """`[N]` whether a track stood at one place on both sides of the gap after each row `at` `[N]`."""
    return _waits(paths, at, at + 1, _rest(paths, at, -1), _rest(paths, at + 1, 1)) > 0


def join_standing(paths: Paths, appearance: Appearance | None) -> np.ndarray:
    """The rows by track, after what stood still has taken the id of what stood in its place before, unless unlike."""
    sides = []
    for rows, direction in ((paths.lasts, -1), (paths.starts, 1)):
        rows = rows[np.argsort(paths.times[rows], kind="stable")]
        rest = _rest(paths, rows, direction)
        sides.append((rows[rest.seconds > 0], _Rest(*(part[..., rest.seconds > 0] for part in rest))))
    (lasts, before), (firsts, after) = sides
    found, longest, begins = [], _LONGEST * paths.frame_rate, paths.times[firsts]
    for low in range(0, len(lasts), _BLOCK):
        own = np.arange(low, min(low + _BLOCK, len(lasts)))
        later = np.arange(*begins.searchsorted(paths.times[lasts[own[[0, -1]]]] + [0, longest], "right"))
        end, start = np.nonzero(
            (paths.rows[lasts[own], LABEL, None] == paths.rows[firsts[later], LABEL])
            & (paths.times[lasts[own], None] < begins[later])
        )
        end, start = own[end], later[start]
        rests = (_Rest(*(part[..., at] for part in rest)) for rest, at in ((before, end), (after, start)))
        overlap = _waits(paths, lasts[end], firsts[start], *rests)
        found.append((lasts[end[overlap > 0]], firsts[start[overlap > 0]], overlap[overlap > 0]))
    if not sum(len(part[0]) for part in found):
        return paths.rows
    last, first, overlap = map(np.concatenate, zip(*found, strict=True))
    gain = overlap / (1 + (paths.times[first] - paths.times[last]) / paths.frame_rate) ** 0.5
    if appearance:
        gain *= ~appearance.are_strangers(paths, last, first)
    links = Links(paths.track[last], paths.track[first], gain)
    return joined(paths, predecessors(links, paths.times[paths.lasts], longest))


def without_fixtures(paths: Paths) -> np.ndarray:
    """Drop the long, faint tracks that never move and whose pixels never change: a post, a tripod, a coat on a hook.

    The evidence's notes name those that were dropped, and those that were kept for lack of pictures.
    """
    evidence, suspects = paths.evidence, _suspects(paths)
    if not len(suspects):
        return paths.rows
    boxes = np.array([np.median(paths.boxes[:, paths.starts[own] : paths.lasts[own] + 1], 1) for own in suspects])
    crops = [] if paths.camera.moves else _crops(paths, boxes)
    if len(crops) < _SAMPLES:
        _note(evidence.notes, "kept", boxes, "never moved and scored low")
        return paths.rows
    unchanged = _is_unchanged(np.array(crops))
    _note(evidence.notes, "dropped", boxes[unchanged], "never moved, scored low and looked the same all through")
    return paths.rows.compress(~np.isin(paths.track, suspects[unchanged]), 0)


def _suspects(paths: Paths) -> np.ndarray:
    """The long tracks that never move, and score far under those of their class that do."""
    starts, lengths = paths.starts, paths.lengths
    centres = paths.centres(slice(None)) - paths.drift
    centres -= np.repeat(np.add.reduceat(centres, starts, 1) / lengths, lengths, 1)
    sizes = paths.boxes[2:] - paths.boxes[:2]
    still = np.add.reduceat((centres / sizes) ** 2, starts, 1).max(0) < _ROOTED**2 * lengths
    scores, label = np.add.reduceat(paths.rows[:, SCORE], starts), np.unique(paths.rows[starts, LABEL], False, True)[1]
    usual = np.bincount(label, scores * ~still) / np.bincount(label, lengths * ~still).clip(1)
    lasting = np.add.reduceat(paths.rows[:, SOURCE] >= 0, starts) * paths.stride >= _LASTING * paths.frame_rate
    return np.flatnonzero(still & lasting & (scores < _FAINT * usual[label] * lengths))


def _crops(paths: Paths, boxes: np.ndarray) -> list[np.ndarray]:
    """`[N, cells]` the grey crops of `boxes` `[N, 4]` in each of some pictures from all over the video."""
    from PIL import Image

    crops = []
    for frame in np.linspace(paths.frames.min(), paths.frames.max(), _SAMPLES):
        if paths.evidence.picture_of is None or (picture := paths.evidence.picture_of(int(frame))) is None:
            break
        grey = Image.fromarray(picture).convert("L")
        parts = (grey.crop(tuple(box + np.array([0, 0, 1, 1]))) for box in boxes.tolist())
        cells = [np.asarray(part.resize((_GRID, _GRID), Image.Resampling.BOX), np.float64) for part in parts]
        crops.append(np.reshape(cells, (len(boxes), -1)))
    return crops


def _is_unchanged(crops: np.ndarray) -> np.ndarray:
    """`[N]` from `crops` `[pictures, N, cells]`. A correlation is blind to changes of the light."""
    crops = crops - crops.mean(2, keepdims=True)
    crops /= np.linalg.norm(crops, axis=2, keepdims=True).clip(1e-9)
    usual = np.median(crops, 0)
    alike = (crops * usual).sum(2) / np.linalg.norm(usual, axis=1).clip(1e-9)
    return (alike > _UNCHANGED).sum(0) >= _SAMPLES - 2


def _note(notes: list[str], done: str, boxes: np.ndarray, reason: str) -> None:
    if len(boxes):
        places = ", ".join(f"({x:.0f}, {y:.0f})" for x, y in (boxes[:3, :2] + boxes[:3, 2:]) / 2)
        what = "1 track" if len(boxes) == 1 else f"{len(boxes)} tracks"
        advice = "If a post or the like stands there, cover it with `ignore` in the site file"
        if done == "dropped":
            advice += "; if it is somebody, set birth_score, and such tracks are kept"
        notes.append(f"{done} {what} that {reason}, at {places}{' and more' * (len(boxes) > 3)}. {advice}")
