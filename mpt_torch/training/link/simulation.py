"""What a detector might have made of true tracks. Every call draws another detector, frame rate and excerpt."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.rows import BOX, FRAME, ID, by_track, run_lengths, spread
from mpt_torch.ops.boxes import array_intersection, array_iou
from mpt_torch.training.link.scenes import wander

_RATES = (2, 3, 5, 7, 10, 10, 15, 25, 30, 30, 60)  # frames a second, as far as the truth has them
_STEPS = 500  # the longest excerpt
_CROWD = 40  # the most objects in a mean frame
_ROWS = 6000
_LOOK = 16  # numbers in an embedding


class Simulated(NamedTuple):
    """An excerpt, whose frames count from 1."""

    detections: np.ndarray  # [R, 6] as `Stored`
    embeddings: np.ndarray | None  # [R, D]
    truth: np.ndarray  # [K, 6] frame, id and box
    frame_rate: float


def simulate(truth: np.ndarray, frame_rate: float, random: np.random.Generator) -> Simulated:
    """Detect an excerpt of `truth` `[K, 6]`: boxes stray, score less and vanish as nearer ones cover them."""
    truth, rate = _excerpt(truth, frame_rate, random)
    boxes = truth[:, BOX]
    if random.random() < 0.25:  # a camera that pans and shakes, and whose motion nobody has measured
        speeds = wander(random, random.uniform(0.5, 3) * rate, int(truth[:, FRAME].max()) + 1, 2) * [1, 0.2] / rate
        pan = speeds.cumsum(0) * random.uniform(0.1, 1.5)
        pan += wander(random, 0.15 * rate, *pan.shape) * random.random() ** 2 / 20
        boxes += np.tile(pan, 2)[truth[:, FRAME].astype(np.int64)] * np.median(boxes[:, 3] - boxes[:, 1])
    sizes = np.tile(boxes[:, 2:] - boxes[:, :2], 2)
    who = np.unique(truth[:, ID], return_inverse=True)[1]
    cover, front = _cover(truth)
    hidden = np.maximum(cover, behind_pillars(boxes, random))

    def drift(seconds: float, columns: int = 1) -> np.ndarray:
        return wander(random, seconds * rate, len(truth), columns)

    # How plainly each box shows, in deviations above the point at which the detector misses it.
    ease = random.uniform(1.5, 4) + random.normal(0, 0.5, len(truth))[who] - random.uniform(0.5, 5) * hidden**2
    ease += 0.7 * drift(random.uniform(0.1, 1))[:, 0] + random.normal(0, 0.4, len(truth))
    seen = (ease > 0) & (random.random(len(truth)) > random.uniform(0, 0.3) ** 2)
    scores = 0.1 + 0.88 * np.tanh(ease.clip(0) * random.uniform(0.4, 1))
    if random.random() < 0.2:  # scores that tell nothing
        scores = 0.9 - random.choice([0, 0.1, 0.35]) * random.random(len(truth))

    noise = np.exp(random.uniform(np.log(0.004), np.log(0.05))) * (1 + random.uniform(0, 2) * hidden[:, None])
    is_exact = random.random() < 0.1
    noise *= random.uniform(0, 0.2) ** 2 if is_exact else 1
    found = boxes + noise * sizes * (drift(0.3, 4) * random.uniform(0, 1.3) + random.normal(size=boxes.shape))
    spoilt = (cover * (drift(0.3)[:, 0] * 0.5 + random.uniform(-0.3, 0.5)).clip(0, 0.7))[:, None] * (not is_exact)
    if random.random() < 0.5:  # the box is drawn towards the one in front, or shrinks to what shows
        found += 0.7 * spoilt * (boxes[front] - boxes)
    else:
        found += spoilt * sizes * ((boxes[front] - boxes) * [1, 1, -1, -1] < 0) * [0.5, 0.1, -0.5, -0.7]

    # Two who are close may be given one box, which reaches around both.
    overlap = array_iou(boxes.T, boxes[front].T) * (front != np.arange(len(truth)))
    back = np.flatnonzero(overlap + 0.15 * drift(0.4)[:, 0] * (overlap > 0) > random.uniform(0.25, 0.9) + is_exact)
    outward = np.array([-1, -1, 1, 1])
    reach = ((boxes[back] - boxes[front[back]]) * outward).clip(0) * outward
    found[front[back]] += reach * (random.uniform(-0.2, 0.8) + 0.3 * drift(0.3)[back]).clip(0, 1)
    seen[back] = False
    labelled = truth[seen | (hidden < 0.6) | (random.random() > 0.25)]  # some sets leave out what cannot be seen

    false = _false_boxes(truth, rate, random)
    detections = np.concatenate([np.column_stack([truth[:, FRAME], found, scores])[seen], false])
    detections[:, -1] = 0.1 + (detections[:, -1] - 0.1) * min(random.uniform(0.5, 1.6), 1)
    sound = (detections[:, 3:5] > detections[:, 1:3]).all(1) & (detections[:, -1] > random.choice([0.1, 0.1, 0.25]))
    embeddings = None
    if random.random() < 0.35:
        own = random.normal(size=(len(truth), _LOOK))[who] + random.uniform(0.2, 1.2) * drift(2, _LOOK)
        looks = (own + cover[:, None] * (own[front] - own))[seen]
        looks = np.concatenate([looks, random.normal(size=(len(false), _LOOK))])
        looks += random.uniform(0.2, 1) * random.normal(size=looks.shape) + random.uniform(0.5, 2)
        looks *= (random.random(len(looks)) < random.choice([0.3, 1]))[:, None]  # not every detection is embedded
        embeddings = looks[sound].astype(np.float32)
    return Simulated(detections[sound], embeddings, labelled, rate)


def _excerpt(truth: np.ndarray, frame_rate: float, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """Some frames and a part of the picture by track, at another rate and perhaps backwards, and that rate."""
    frame_rate *= np.exp(random.normal(0, 0.3))
    stride = max(round(frame_rate / random.choice(_RATES)), 1)
    truth = truth[(truth[:, FRAME] - random.choice(truth[:, FRAME])) % stride == 0]
    frames = np.unique(truth[:, FRAME])
    if (crowd := len(truth) / len(frames)) > _CROWD:
        centres = truth[:, 2:4] + truth[:, 4:6]
        distances = np.abs(centres - centres[random.integers(len(truth))]).max(1)
        truth, crowd = truth[distances <= np.quantile(distances, _CROWD / crowd)], _CROWD
        frames = np.unique(truth[:, FRAME])
    length = min(_STEPS, int(_ROWS / crowd), len(frames))
    first = random.integers(len(frames) - length + 1)
    truth = truth[(truth[:, FRAME] >= frames[first]) & (truth[:, FRAME] <= frames[first + length - 1])]
    steps = truth[:, FRAME] // stride * random.choice([-1, 1])
    truth[:, FRAME] = steps - steps.min() + 1
    return by_track(truth), float(frame_rate / stride)


def _cover(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[K]` the share of each box that those with lower feet cover, and the row that covers most of it, or itself."""
    boxes = truth[:, BOX].T.copy()
    back, other, _ = BoxIndex(truth[:, FRAME], boxes).overlaps(truth[:, FRAME], boxes, 0.1)
    nearer = boxes[3, other] > boxes[3, back]
    back, other = back[nearer], other[nearer]
    shares = array_intersection(boxes[:, back], boxes[:, other]) / (boxes[2:] - boxes[:2]).prod(0)[back]
    front, order = np.arange(len(truth)), np.argsort(shares)
    front[back[order]] = other[order]
    return 1 - np.exp(np.bincount(back, np.log1p(-shares.clip(max=0.99)), len(truth))), front


def behind_pillars(boxes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`[K]` how far each of `boxes` `[K, 4]` is hidden by a few things that never move; above 1 for wholly."""
    hidden = np.zeros(len(boxes))
    for box in boxes[random.integers(len(boxes), size=random.integers(4))]:
        pillar = box + np.tile(box[2:] - box[:2], 2) * np.array([-1, -1, 1, 1]) * random.uniform(0, 1)
        share = array_intersection(boxes.T, pillar[:, None]) / (boxes[:, 2:] - boxes[:, :2]).prod(1)
        hidden = np.maximum(hidden, 1.3 * share)
    return hidden


def _false_boxes(truth: np.ndarray, rate: float, random: np.random.Generator) -> np.ndarray:
    """`[F, 6]` brief runs of boxes: parts and doubles of somebody, which move along, and things in the background."""
    starts = random.integers(len(truth), size=int(len(truth) * random.uniform(0.02, 0.13) ** 2 * 30 / max(rate, 10)))
    lengths = 1 + (rate * random.exponential(0.35, len(starts)) ** 2).astype(np.int64)
    run, step = spread(lengths)
    firsts, spans = run_lengths(np.diff(truth[:, ID]) != 0)
    follows = (random.random(len(starts)) < 0.5)[run]
    lasts = np.repeat(firsts + spans - 1, spans)[starts[run]]
    boxes = truth[np.minimum(starts[run] + step * follows, lasts), BOX]
    frames = np.where(follows, truth[starts[run], FRAME], random.choice(truth[:, FRAME], len(starts))[run]) + step
    offsets = np.tile(random.normal(size=(len(starts), 2)), 2)[run] * np.where(follows, 0.2, 2)[:, None]
    offsets += random.normal(0, 0.15, (len(starts), 4))[run] + random.normal(0, 0.03, boxes.shape)
    scores = 0.1 + 0.85 * random.beta(1.3, random.uniform(1.5, 4), len(starts))[run] + random.normal(0, 0.06, len(run))
    boxes = boxes + offsets * np.tile(boxes[:, 2:] - boxes[:, :2], 2)
    return np.column_stack([frames, boxes, scores.clip(0, 1)])[frames <= truth[:, FRAME].max()]
