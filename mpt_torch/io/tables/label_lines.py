"""What the lines of YOLO labels hold: a class, then a box, a pose or an outline, then perhaps a score and an id.

No line says which, so all those of a video are judged together.
"""

from collections.abc import Sequence

import numpy as np

_SAMPLE = 500  # lines
_SLACK = 0.75  # of a box's size, from its centre to a keypoint


def read_lines(lines: Sequence[np.ndarray]) -> np.ndarray:
    """Turn the values after each line's class into `[rows, 6]` x1, y1, x2, y2, score, id. A missing id is -1."""
    rows, long = np.tile([0, 0, 0, 0, 1.0, -1], (len(lines), 1)), [line for line in lines if not _is_box(line)]
    sample = long[:: len(long) // _SAMPLE + 1]
    step = next((step for step in (3, 2) if _are_poses(sample, step)), None)
    numbered, lone = _end_in_ids(long), np.zeros(len(lines), bool)
    for index, (row, line) in enumerate(zip(rows, lines, strict=True)):
        if _is_box(line) or step == 3:
            tail = len(line) - 4 if _is_box(line) else (len(line) - 4) % 3
        else:
            tail = int(numbered and _is_id(line[-1]))
            tail += (len(line) - tail) % 2
        if _is_box(line) or step:
            row[:4] = *(line[:2] - line[2:4] / 2), *(line[:2] - line[2:4] / 2 + line[2:4])
        else:
            points = line[: len(line) - tail].reshape(-1, 2)
            row[:4] = *points.min(0), *points.max(0)
        row[4 : 4 + tail], lone[index] = line[len(line) - tail :], tail == 1
    # Tracked without save_conf, Ultralytics writes an id in the place of the score.
    if (rows[lone, 4] == np.rint(rows[lone, 4])).all() and rows[lone, 4].max(initial=0) >= 1:
        rows[lone, 5], rows[lone, 4] = rows[lone, 4], 1
    return rows


def _is_box(line: np.ndarray) -> bool:
    """Six values are a box with a score and an id, or else a triangle."""
    return len(line) < 6 or (len(line) == 6 and line[5].is_integer())


def _is_id(value: float) -> bool:
    return value >= 1 and value.is_integer()


def _end_in_ids(lines: Sequence[np.ndarray]) -> bool:
    """A last value of 1 may also be a point on the image's edge."""
    ids = [line for line in lines if _is_id(line[-1])]
    return any(line[-1] > 1 for line in ids) or 2 * sum(len(line) != 8 for line in ids) > len(lines)


def _are_poses(lines: Sequence[np.ndarray], step: int) -> bool:
    """Whether the lines are a box and then as many keypoints, of `step` values each, which lie in it."""
    lengths = [len(line) for line in lines]
    if not lines or max(lengths) - min(lengths) > 2 or (count := (min(lengths) - 4) // step) < 2:
        return False
    table = np.array([line[: 4 + count * step] for line in lines])
    points = table[:, 4:].reshape(len(lines), count, step)[..., :2]
    # A hidden keypoint is at 0, 0, and a last pair may end in an id.
    given = np.asarray(points.any(2) & (points < 1).all(2))
    offsets = points - table[:, None, :2]
    inside = np.abs(offsets) <= _SLACK * table[:, None, 2:4]
    if inside[given].all(1).sum() < 0.9 * given.sum():
        return False
    # An outline's first point, read as a centre, is at the edge of the others and not among them.
    sides = [(given[..., None] & (sign * offsets > 0)).any(1).all(1) for sign in (1, -1)]
    if step == 3 and np.isin(table[:, 6::3], (0, 1, 2)).all():
        return True
    adjacent = np.abs(table[:, 2:4] - table[:, :2]).max(1) < 0.1  # an outline's second point is beside its first
    return bool(np.mean(sides[0] & sides[1]) > 0.5 or (step == 3 and count > 4)) and adjacent.mean() < 0.9
