"""The papers' ways to find camera motion, through OpenCV: ORB features with RANSAC, and ECC."""

from types import ModuleType

import numpy as np

from mpt_torch.vision.fitting import MIN_INLIERS, MIN_SHARE

LONGER_SIDE = {"orb": 960, "ecc": 320}  # that frames are reduced to
_FEATURES = 1000
_RATIO = 0.8  # of the best match's distance to the second best's
_TOLERANCE = 2.0  # pixels of the reduced frame
_MIN_CORRELATION = 0.7


def import_opencv(method: str) -> ModuleType:
    """OpenCV, or an error that says what to do without it."""
    try:
        import cv2
    except ImportError as error:
        raise ImportError(
            f"camera motion by {method} needs OpenCV, which does not load ({error}). Use flow, which needs none, "
            "or install opencv-python-headless in place of opencv-python."
        ) from None
    return cv2


def background_mask(shape: tuple[int, ...], boxes: np.ndarray) -> np.ndarray:
    """`[H, W]` uint8 that is 0 within `boxes` `[M, 4]`, which are in 0..1 of the frame."""
    mask = np.full(shape, 255, np.uint8)
    for x1, y1, x2, y2 in (boxes.clip(0, 1) * (*shape[::-1], *shape[::-1])).round().astype(int):
        mask[y1:y2, x1:x2] = 0
    return mask


def register_orb(previous: np.ndarray, current: np.ndarray, mask: np.ndarray, model: str) -> np.ndarray | None:
    """`[3, 3]` from one grey `[H, W]` to the next, or None if too few features agree. `mask` is for `current`."""
    cv2 = import_opencv("orb")
    if min(current.shape) < 64:  # no room inside ORB's border
        return None
    orb = cv2.ORB_create(_FEATURES)
    (old, old_codes), (new, new_codes) = orb.detectAndCompute(previous, None), orb.detectAndCompute(current, mask)
    if min(len(old), len(new)) < MIN_INLIERS:
        return None
    candidates = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(new_codes, old_codes, k=2)
    matches = [best for best, second in candidates if best.distance < _RATIO * second.distance]
    if len(matches) < MIN_INLIERS:
        return None
    before = np.array([old[match.trainIdx].pt for match in matches], np.float32)
    after = np.array([new[match.queryIdx].pt for match in matches], np.float32)
    fit = cv2.findHomography if model == "homography" else cv2.estimateAffinePartial2D
    warp, inliers = fit(before, after, method=cv2.RANSAC, ransacReprojThreshold=_TOLERANCE)
    if warp is None or inliers.sum() < max(MIN_INLIERS, MIN_SHARE * len(matches)):
        return None
    return _square(warp)


def register_ecc(previous: np.ndarray, current: np.ndarray, mask: np.ndarray, model: str) -> np.ndarray | None:
    """As `register_orb`, by maximising the correlation. Its `similarity` has no zoom, as in StrongSORT."""
    cv2 = import_opencv("ecc")
    motion, rows = (cv2.MOTION_HOMOGRAPHY, 3) if model == "homography" else (cv2.MOTION_EUCLIDEAN, 2)
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-5)
    try:
        correlation, warp = cv2.findTransformECC(
            previous, current, np.eye(rows, 3, dtype=np.float32), motion, stop, mask, 5
        )
    except cv2.error:  # it did not converge
        return None
    return _square(warp) if correlation > _MIN_CORRELATION else None


def _square(warp: np.ndarray) -> np.ndarray:
    return np.vstack([warp, np.eye(3)[len(warp) :]])
