"""Counting as docs/reference/counting.md words it: one track and one row at a time, in exact fractions where it can."""

import math
from collections import defaultdict
from fractions import Fraction

from matplotlib.path import Path


def walks(tracks, anchor="feet", margin=0.25):
    """For each id, its (frame, point, margin) in order."""
    found = defaultdict(list)
    for frame, track, x1, y1, x2, y2, *_ in sorted(tracks.tolist()):
        point = ((x1 + x2) / 2, y2 if anchor == "feet" else (y1 + y2) / 2)
        found[int(track)].append((int(frame), point, margin * math.sqrt((x2 - x1) * (y2 - y1))))
    return found


def _turn(a, b, c):
    """Positive if c is to the right of somebody at a who looks to b, on a screen."""
    (ax, ay), (bx, by), (cx, cy) = ([Fraction(value) for value in point] for point in (a, b, c))
    right_hand = (-(by - ay), bx - ax)  # looking east, it points down the screen
    return (cx - ax) * right_hand[0] + (cy - ay) * right_hand[1]


def crossings(walk, a, b):
    """(frame, direction) for each."""
    offsets = [float(_turn(a, b, point)) / math.dist(a, b) for _, point, _ in walk]
    sided = [at for at, offset in enumerate(offsets) if offset]
    found, passes, settled, before = [], [], None, None
    for at in sided:
        frame, point, margin = walk[at]
        side = "right" if offsets[at] > 0 else "left"
        if before not in (None, side) and _turn(walk[at - 1][1], point, a) * _turn(walk[at - 1][1], point, b) <= 0:
            passes.append((frame, side))
        before = side
        if abs(offsets[at]) > margin or at in (sided[0], sided[-1]):
            forward = [own for own in passes if own[1] == side]
            if settled is not None and offsets[settled] * offsets[at] < 0:
                moved = abs(offsets[at] - offsets[settled]) > min(margin, walk[settled][2])
                if moved and 2 * len(forward) > len(passes):
                    found.append(forward[-1])
            settled, passes = at, []
    return found


def _gap(point, a, b):
    if math.dist(point, a) ** 2 + math.dist(a, b) ** 2 <= math.dist(point, b) ** 2:
        return math.dist(point, a)
    if math.dist(point, b) ** 2 + math.dist(a, b) ** 2 <= math.dist(point, a) ** 2:
        return math.dist(point, b)
    return abs(float(_turn(a, b, point))) / math.dist(a, b)


def _meetings(start, stop, edges):
    """The shares of the way from start to stop at which it meets an edge."""
    for a, b in edges:
        before, after = _turn(a, b, start), _turn(a, b, stop)
        if before != after and before * after <= 0 and _turn(start, stop, a) * _turn(start, stop, b) <= 0:
            yield before / (before - after)


def visits(walk, corners):
    """(first frame, last frame) for each."""
    polygon, found, present = Path([*corners, corners[0]], closed=True), [], False
    edges, outside = list(zip(corners, [*corners[1:], corners[0]], strict=True)), None
    for frame, point, margin in walk:
        gap = min(_gap(point, a, b) for a, b in edges)
        inside = gap == 0 or polygon.contains_point(point)
        met = frame if inside else None
        if not inside and outside and (shares := list(_meetings(outside[1], point, edges))):
            met = math.ceil(outside[0] + min(shares) * (frame - outside[0]))
        if met:
            found.append((found.pop()[0] if present else met, met))
            present = True
        if not inside and gap > margin:
            present = False
        outside = None if inside else (frame, point)
    return found
