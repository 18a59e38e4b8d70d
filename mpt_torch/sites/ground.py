"""The ground that a camera looks at: from pixels to metres, and back."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Points = TypeVar("Points")  # a NumPy array or a tensor
_THINNEST = 1e-3  # points count as a line if they are this narrow, as a share of their length
_POOR_FIT = 0.02  # the largest error that passes without a warning, as a share of the points' extent
_LOWEST_HORIZON = 2160  # pixels; a horizon below any picture is that of a camera which looks straight down
_IN_THE_PICTURE = (320.0, 240.0, 1.0)


def project(homography: Any, points: Points) -> Points:
    """Map `points` `[..., N, 2]` by `homography` `[..., 3, 3]`, both arrays or both tensors.

    A point whose third coordinate is not positive, which is one on or above the horizon, becomes NaN.
    """
    mapped = points @ homography[..., :2].swapaxes(-1, -2) + homography[..., None, :, 2]
    scale = mapped[..., 2:]
    if isinstance(scale, np.ndarray):
        return mapped[..., :2] / np.where(scale > 0, scale, np.nan)
    return mapped[..., :2] / scale.where(scale > 0, float("nan"))


def feet_of(boxes: Points) -> Points:
    """Give the middle of the bottom edge `[..., 2]` of `boxes` `[..., 4]`, which are x1, y1, x2, y2."""
    corners: Any = boxes
    return (corners[..., [0, 3]] + corners[..., [2, 3]]) / 2


@dataclass(frozen=True, eq=False)
class Ground:
    """A flat ground as one camera sees it."""

    homography: np.ndarray  # [3, 3] float64 from pixels to metres; the third coordinate is positive on the ground
    points: np.ndarray | None = None  # [N, 4] pixel x, y and metres x, y, if it was fitted to them
    error: float | None = None  # the root mean square of those points' errors, in metres

    @property
    def given(self) -> np.ndarray:
        """What the site file says, which is the same on every machine, as a fit need not be."""
        return self.homography if self.points is None else self.points

    def to_metres(self, pixels: Points) -> Points:
        """Place `pixels` `[..., N, 2]` on the ground. Those on or above the horizon give NaN."""
        return project(_like(self.homography, pixels), pixels)

    def to_pixels(self, metres: Points) -> Points:
        """Find places `[..., N, 2]` in the picture. Those behind the camera give NaN."""
        scales = self.homography[2]
        near = self.homography[:2] @ scales / (scales @ scales)  # map coordinates in the millions would cost digits
        inverse = np.linalg.inv(self.homography - np.outer([*near, 0], scales))
        return project(_like(inverse, metres), metres - _like(near, metres))

    def places(self, boxes: Points) -> Points:
        """Give the places `[..., N, 2]` of the feet of `boxes` `[..., N, 4]`, in metres."""
        return self.to_metres(feet_of(boxes))

    @classmethod
    def of_homography(cls, matrix: Any) -> "Ground":
        """Take a matrix from pixels to metres, of any scale and sign. The ground is below its horizon."""
        homography = _finite(matrix, "a homography is three rows of three numbers")
        if homography.size != 9 or homography.shape not in ((9,), (3, 3)):
            raise ValueError("a homography is three rows of three numbers")
        homography = homography.reshape(3, 3)
        balanced = homography / np.maximum(np.abs(homography).max(1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(balanced / np.maximum(np.abs(balanced).max(0), 1e-300), tol=1e-12) < 3:
            raise ValueError("the homography cannot be inverted: it puts the whole picture on one line")
        a, b, c = homography[2]
        is_level = abs(b) > abs(a) and -(a * _IN_THE_PICTURE[0] + c) / b < _LOWEST_HORIZON
        return cls(-homography if (b if is_level else homography[2] @ _IN_THE_PICTURE) < 0 else homography)

    @classmethod
    def of_points(cls, given: Any, what: str = "the ground") -> "Ground":
        """Fit to four or more rows of pixel x, y and metres x, y. Warns if they agree poorly."""
        form = "each point of the ground is four numbers: x and y in pixels, then x and y in metres"
        points = _finite(given, form)
        if points.ndim != 2 or points.shape[1] != 4:
            raise ValueError(form)
        if len(points) < 4:
            raise ValueError(f"the ground needs four or more points, but has {len(points)}")
        pixels, metres = points[:, :2], points[:, 2:]
        for side, where in ((pixels, "in the picture"), (metres, "on the ground")):
            if _in_a_line(side):
                raise ValueError(f"the points lie in a line {where}; four are needed of which no three do")
        homography = _fitted(pixels, metres)
        scales = pixels @ homography[2, :2] + homography[2, 2]
        if not ((scales > 0).all() or (scales < 0).all()):
            raise ValueError("no camera can see the points so; check that each pixel has its own place in metres")
        homography = homography / scales.mean()
        errors = np.hypot(*(project(homography, pixels) - metres).T)
        if errors.max() > _POOR_FIT * np.hypot(*np.ptp(metres, axis=0)):
            warnings.warn(
                f"{what} is a poor fit: point {errors.argmax() + 1} lands {errors.max():.2f} m from its place; "
                "check the points, and that they lie on one flat ground",
                stacklevel=2,
            )
        return cls(homography, points, float(np.sqrt(np.mean(errors**2))))


def _like(matrix: np.ndarray, points: Any) -> Any:
    return matrix if isinstance(points, np.ndarray) else points.new_tensor(matrix)


def _finite(given: Any, form: str) -> np.ndarray:
    try:
        numbers = np.array(given, np.float64)
    except (ValueError, TypeError):
        raise ValueError(form) from None
    if not (np.abs(numbers) < 1e15).all():
        raise ValueError("the ground has a number that is not finite, or is far too large")
    return numbers


def _in_a_line(points: np.ndarray) -> bool:
    """Tell whether all the places among `points` `[N, 2]` but one lie in a line, which leaves a homography open."""
    points = np.unique(points, axis=0)
    if len(points) < 4:
        return True
    rests = (np.delete(points, index, 0) for index in range(len(points)))
    extents = np.array([np.linalg.svd(rest - rest.mean(0), compute_uv=False) for rest in rests])
    return bool((extents[:, 1] <= _THINNEST * extents[:, 0]).any())


def _fitted(pixels: np.ndarray, metres: np.ndarray) -> np.ndarray:
    """Fit a homography by the normalised direct linear transform. Map coordinates in the millions keep their digits."""

    def normalising(points: np.ndarray) -> np.ndarray:
        centre = points.mean(0)
        scale = np.sqrt(2) / np.hypot(*(points - centre).T).mean()
        return np.array([[scale, 0, -scale * centre[0]], [0, scale, -scale * centre[1]], [0, 0, 1]])

    before, after = normalising(pixels), normalising(metres)
    source, (x, y) = np.c_[project(before, pixels), np.ones(len(pixels))], project(after, metres).T
    nothing = np.zeros_like(source)
    equations = np.block([[source, nothing, -x[:, None] * source], [nothing, source, -y[:, None] * source]])
    return np.linalg.inv(after) @ np.linalg.svd(equations)[2][-1].reshape(3, 3) @ before
