"""ImprAsso as the paper writes it: an object a track, full 8x8 matrices, SciPy's solver. Shares no code with ours."""

import numpy as np
from scipy.optimize import linear_sum_assignment

P, V = 1 / 20, 1 / 160
F = np.eye(8) + np.eye(8, k=4)
H = np.eye(4, 8)


def measure(box):
    width, height = box[2:] - box[:2]
    return np.array([*(box[:2] + box[2:]) / 2, width / height, height])


def iou(a, b):
    shared = np.clip(np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2]), 0, None).prod()
    return shared / ((a[2:] - a[:2]).prod() + (b[2:] - b[:2]).prod() - shared)


def diou(a, b):
    diagonal = np.maximum(a[2:], b[2:]) - np.minimum(a[:2], b[:2])
    return iou(a, b) - np.sum((measure(a)[:2] - measure(b)[:2]) ** 2) / np.sum(diagonal**2)


class Track:
    def __init__(self, number, box):
        self.id, self.misses, self.features = number, 0, []
        self.x = np.r_[measure(box), np.zeros(4)]
        p, v = 2 * P * self.x[3], 10 * V * self.x[3]
        self.P = np.diag(np.square([p, p, 1e-2, p, v, v, 1e-5, v]))

    @property
    def box(self):
        half = np.array([self.x[2] * self.x[3], self.x[3]]) / 2
        return np.r_[self.x[:2] - half, self.x[:2] + half]

    def predict(self):
        p, v = P * self.x[3], V * self.x[3]
        self.x[7] = 0
        self.x = F @ self.x
        self.P = F @ self.P @ F.T + np.diag(np.square([p, p, 1e-2, p, v, v, 1e-5, v]))

    def warp(self, similarity):
        """Keeps the covariance between x and y, which the batched filter drops."""
        block = np.eye(4)
        block[:2, :2], block[3, 3] = similarity[:2, :2], np.linalg.det(similarity) ** 0.5
        whole = np.kron(np.eye(2), block)
        self.x, self.P = whole @ self.x, whole @ self.P @ whole.T
        self.x[:2] += similarity[:2, 2]

    def update(self, box, score):
        p = P * self.x[3]
        gain = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + (1 - score) * np.diag(np.square([p, p, 1e-1, p])))
        self.x, self.P = self.x + gain @ (measure(box) - H @ self.x), (np.eye(8) - gain @ H) @ self.P


def distance(track, box, score, feature):
    """Equations 1, 2 and 4, on the scale on which the limit is 0.65."""
    if score <= 0.6:
        return (1 - iou(track.box, box)) * 0.65 / 0.19
    if feature is None:
        return (1 - diou(track.box, box)) * 0.65 / 0.8
    mean = np.mean(track.features[-15:], 0)
    cosine = 1 - mean @ feature / np.linalg.norm(mean)
    return 0.2 * (1 - diou(track.box, box)) + 0.8 * cosine if iou(track.box, box) > 0.1 else 1


def track_scene(scene, appearance, warps):
    """`[K, 7]` frame, id, detection index, box."""
    tracks, rows, count = [], [], 0
    for frame, warp in enumerate(scene.warps, 1):
        here = scene.detections[:, 0] == frame
        boxes, scores = scene.detections[here, 1:5], scene.detections[here, 5]
        features = scene.embeddings[here] if appearance else [None] * len(boxes)
        for track in tracks:
            track.predict()
            track.misses += 1
            if warps:
                track.warp(warp)
        cost = np.ones((len(tracks), len(boxes)))
        for i, j in np.ndindex(cost.shape):
            if scores[j] >= 0.1:
                cost[i, j] = distance(tracks[i], boxes[j], scores[j], features[j])
        pairs = zip(*linear_sum_assignment(np.minimum(cost, 0.65)), strict=True)
        taken = {j: tracks[i] for i, j in pairs if cost[i, j] < 0.65}
        for j, track in taken.items():
            track.update(boxes[j], scores[j])
            track.misses = 0
        tracks = [track for track in tracks if track.misses <= 35]
        updated = [track.box for track in tracks]
        for j, box in enumerate(boxes):
            if j not in taken and scores[j] >= 0.7 and all(iou(box, other) <= 0.55 for other in updated):
                count += 1
                taken[j] = Track(count, box)
                tracks.append(taken[j])
        for j, track in sorted(taken.items(), key=lambda item: item[1].id):
            if scores[j] > 0.6:
                track.features.append(features[j])
            rows.append([frame, track.id, j, *track.box])
    return np.array(rows)
