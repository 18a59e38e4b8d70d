"""The papers' Kalman filters with full matrices, one object a track. Shares no code with ours."""

import numpy as np

from tests.support.plain_imprasso import iou

SORT_NOISE = {
    "first": [10, 10, 10, 10, 1e4, 1e4, 1e4, 0],
    "process": [1, 1, 1, 1, 1e-2, 1e-2, 1e-4, 0],
    "measurement": [1, 1, 10, 10],
}


class Filter:
    """`weights` are the noise of position, velocity, acceleration and detection; `nsa` is the power of 1 - score."""

    def __init__(self, box, kind, *, orders=2, nsa=0, dam=False, max_fading=1, weights=(1 / 20, 1 / 160, 0, 1 / 20)):
        self.kind, self.orders, self.nsa, self.dam, self.max_fading = kind, orders, nsa, dam, max_fading
        self.weights, self.alpha, self.divergence = weights, 1, 0
        self.x = np.r_[self.measure(box), np.zeros(4 * orders - 4)]
        self.P, self.H = self.noise("first"), np.eye(4, 4 * orders)

    def measure(self, box):
        (w, h), (x, y) = box[2:] - box[:2], (box[:2] + box[2:]) / 2
        by_kind = {"sort": [x, y, w * h, w / h], "deepsort": [x, y, w / h, h], "botsort": [x, y, w, h]}
        return np.array(by_kind.get(self.kind, [x, box[3], w, h]))

    @property
    def box(self):
        x, y, w, h = self.x[:4]
        if self.kind == "sort":
            w, h = np.sqrt(w * h), np.sqrt(w / h)
        w, y = w * h if self.kind == "deepsort" else w, y - h / 2 if self.kind == "feet" else y
        return np.array([x - w / 2, y - h / 2, x + w / 2, y + h / 2])

    def noise(self, which):
        if self.kind == "sort":
            return np.diag(np.array(SORT_NOISE[which], float))
        weights = self.weights[3:] if which == "measurement" else self.weights[: self.orders]
        weights = np.multiply(weights, [2, 10, 10][: self.orders]) if which == "first" else weights
        deviation = np.outer(weights, self.x[[3, 3, 3, 3] if self.kind == "deepsort" else [2, 3, 2, 3]])
        if self.kind == "deepsort":
            deviation[:, 2] = 1e-1 if which == "measurement" else [1e-2, 1e-5]
        return np.diag(deviation.ravel() ** 2)

    def predict(self, held=(), dt=1):
        shift = np.eye(self.orders, k=1) * dt
        F = np.kron(np.eye(self.orders) + shift + shift @ shift / 2, np.eye(4))
        self.Q = self.noise("process") * (1 + self.divergence) * dt
        self.x.reshape(-1, 4)[1:, list(held)] = 0
        if self.kind == "sort" and self.x[2] + dt * self.x[6] <= 0:
            self.x[6] = 0
        self.spread = F @ self.P @ F.T
        self.x, self.P = F @ self.x, self.alpha * self.spread + self.Q

    def mahalanobis(self, box):
        innovation = self.measure(box) - self.x[:4]
        return innovation @ np.linalg.solve(self.P[:4, :4] + self.noise("measurement"), innovation)

    def update(self, box, score=0):
        R, innovation = self.noise("measurement") * (1 - score) ** self.nsa, self.measure(box) - self.x[:4]
        self.divergence = 1 - iou(self.box, box) if self.dam else 0
        observed = 4 * self.alpha / (1 + self.alpha) * innovation @ innovation - np.trace(self.Q[:4, :4] + R)
        self.alpha = np.clip(observed / np.trace(self.spread[:4, :4]), 1, self.max_fading)
        gain = self.P @ self.H.T @ np.linalg.inv(self.P[:4, :4] + R)
        self.x, self.P = self.x + gain @ innovation, self.P - gain @ self.H @ self.P
