"""The post-processing step `aflink`."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from mpt_torch.offline.aflink.network import (
    MAX_DISTANCE,
    MAX_GAP,
    SHIPPED_WEIGHTS,
    AFLink,
    Trajectories,
    load_aflink,
    network_input,
    relative,
)
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.rows import ID, LABEL, by_track
from mpt_torch.ops.warps import usable_or_identity, warp_points
from mpt_torch.tracking.settings import Settings

MIN_PROBABILITY = 0.95
_PAIRS_A_CALL = 256
_TRACKS_A_SEARCH = 1024


class Stabiliser:
    """Row i of `warps` `[T, 3, 3]` leads into frame `first_frame + i`. Without any, pieces stay as they are."""

    def __init__(self, warps: np.ndarray | None, first_frame: int = 1) -> None:
        self.warps = None if warps is None else usable_or_identity(torch.tensor(warps, dtype=torch.float64))
        self.first_frame = first_frame

    def __call__(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two pieces `[P, K, 4]` as the camera of the later one's last frame would have seen them."""
        if self.warps is None or not len(earlier):
            return earlier, later
        pieces = torch.from_numpy(np.concatenate([earlier, later], 1))
        frames = pieces[..., 0].long() - self.first_frame
        last, place = frames[:, -1].unique(return_inverse=True)
        ages = frames[:, -1:] - frames
        # Short products for each frame of interest, since one over a whole video would lose all precision.
        products = [torch.eye(3, dtype=torch.float64).expand(len(last), 3, 3)]
        for age in range(int(ages.max())):
            products.append(products[-1] @ self.warps[(last - age).clamp(0, len(self.warps) - 1)])
        warps = torch.stack(products)[ages, place[:, None]].flatten(0, 1)
        flat = pieces.view(-1, 4)
        centres, _, by_y = warp_points(usable_or_identity(warps), flat[:, 1:3, None])
        flat[:, 1:3] = centres[..., 0]
        flat[:, 3] += by_y[..., 0].norm(dim=1).log()
        return pieces[:, : earlier.shape[1]].numpy(), pieces[:, earlier.shape[1] :].numpy()


def aflink(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """`rows` `[R, 9]`, sorted by id and then frame, with each track that continues another under that one's id."""
    first = evidence.detections[:, 0].min(initial=1) if evidence.first_frame is None else evidence.first_frame
    return join_tracks(rows, chosen_network(settings), Stabiliser(evidence.warps, int(first)))


def chosen_network(settings: Settings) -> AFLink:
    """The network that `aflink_weights` names, or the shipped one. It is read once for all videos."""
    path = Path(settings.aflink_weights).expanduser() if settings.aflink_weights else SHIPPED_WEIGHTS
    return _cached(path.absolute(), path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=4)
def _cached(path: Path, modified: int) -> AFLink:
    return load_aflink(path)


def join_tracks(rows: np.ndarray, network: AFLink, steady: Stabiliser) -> np.ndarray:
    """`aflink` with a given network."""
    tracks = Trajectories(rows)
    earlier, later = _candidates(tracks, rows[tracks.starts, LABEL], steady)
    probability = np.zeros(len(earlier))
    for start in range(0, len(earlier), _PAIRS_A_CALL):
        part = slice(start, start + _PAIRS_A_CALL)
        pairs = torch.from_numpy(network_input(*steady(tracks.tails(earlier[part]), tracks.heads(later[part]))))
        with torch.no_grad():
            probability[part] = network(pairs).double().softmax(1)[:, 1].numpy()
    if not (sure := probability > MIN_PROBABILITY).any():
        return rows
    ids = rows[tracks.starts, ID]
    links = _best_links(earlier[sure], later[sure], probability[sure] - MIN_PROBABILITY, len(ids))
    for before, after in sorted(links, key=lambda link: tracks.first[link[0]]):
        ids[after] = ids[before]
    joined = rows.copy()
    joined[:, ID] = np.repeat(ids, tracks.lengths)
    return by_track(joined)


def _candidates(tracks: Trajectories, labels: np.ndarray, steady: Stabiliser) -> np.ndarray:
    """`[2, P]` tracks, and tracks of their class (`labels` `[T]`) that begin soon after and near their end."""
    order = np.argsort(tracks.first, kind="stable")
    lowest, beyond = np.searchsorted(tracks.first[order], [tracks.last, tracks.last + MAX_GAP], "right")
    found = []
    for some in np.split(np.arange(len(order)), range(_TRACKS_A_SEARCH, len(order), _TRACKS_A_SEARCH)):
        counts = (beyond - lowest)[some]
        earlier = np.repeat(some, counts)
        later = order[np.arange(counts.sum()) + np.repeat(beyond[some] - np.cumsum(counts), counts)]
        halfway = relative(*steady(tracks.tails(earlier, 1), tracks.heads(later, 1)))[:, 1, 0, 1:3]
        near = (2 * np.hypot(*halfway.T) <= MAX_DISTANCE) & (labels[earlier] == labels[later])
        found.append(np.stack([earlier[near], later[near]]))
    return np.concatenate(found, 1)


def _best_links(earlier: np.ndarray, later: np.ndarray, gain: np.ndarray, count: int) -> list[tuple[int, int]]:
    """Of P pairs among `count` tracks, those with the greatest sum of `gain` that use no end twice."""
    # Imported here because SciPy takes longer to load than most videos take to link.
    from scipy.sparse import coo_array, eye_array, hstack
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    # Each track also has a column of its own, which stands for no link.
    costs = hstack([coo_array((1 - gain, (earlier, later)), shape=(count, count)), eye_array(count)], format="csr")
    matching = zip(*min_weight_full_bipartite_matching(costs), strict=True)
    return [(before, after) for before, after in matching if after < count]
