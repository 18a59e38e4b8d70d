"""One round of sharing ids among live tracks: place them, weigh each pair, group them, and name the groups."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from mpt_torch.ops.assignment import maximise_gain
from mpt_torch.sites.agreement import Agreement, Pairs, chances, pair_number, pair_up, within_reach
from mpt_torch.sites.footprints import Foot, footprints
from mpt_torch.sites.gaps import LONGEST_GAP
from mpt_torch.sites.likeness import Likeness
from mpt_torch.sites.live_tracks import LiveTracks
from mpt_torch.sites.sightings import TICK

_CLEAR = 4.0
_SWITCH = 6.0
_LOYALTY = 1.0  # log odds for tracks that share an id already, so that a doubtful pair does not flicker
_MEMORY = 1000.0  # seconds of pairs by which the cameras' agreement is judged
_INERTIA = 0.5  # seconds over which velocities are averaged
_TENURE = 5.0  # seconds after which a track's vote for its id has its full weight
_DOUBT = 0.5
_STRAY = (
    0.4  # how far an object strays from its course: in its sizes, at once and in a second, and in lengths of its way
)
_GATE = 2.5  # in such distances
_RETURN = 0.1
_SENIOR = 0.01


class Grouping:
    """What the rounds have learned about a site's cameras."""

    def __init__(self, device: torch.device) -> None:
        self._agreement, self._likeness = Agreement(0, device), Likeness(device)
        self._origins = torch.zeros(0, 3, dtype=torch.float64, device=device)  # NaN until two cameras have a pair

    def forget(self, camera: int, cameras: int) -> None:
        """Start afresh with one of so many `cameras`."""
        others = torch.arange(cameras, device=self._origins.device)
        others = others[others != camera]
        pairs = pair_number(others.clamp(max=camera), others.clamp(min=camera))
        self._agreement.forget(pairs)
        missing = cameras * (cameras - 1) // 2 - len(self._origins)
        self._origins = pad(self._origins, (0, 0, 0, missing)).index_fill(0, pairs, torch.nan)

    def weigh(self, tracks: LiveTracks, active: Tensor, seconds: Tensor, present: Tensor) -> Tensor:
        """Bring the evidence between the `active` `[A]` tracks up to date, and give it as `[A, A]`.

        Args:
            seconds: `[A]` how much each track has added since the last round.
            present: `[A]` whether it is in its camera's latest frame.
        """
        feet, cameras, labels = tracks.feet[active], tracks.cameras[active], tracks.labels[active]
        feet[:, Foot.PLACE] += feet[:, Foot.VELOCITY] * (tracks.placed[active].max() - tracks.placed[active])[:, None]
        one_camera, alike = cameras[:, None] == cameras, labels[:, None] == labels
        near = within_reach(feet[:, None], feet) & alike
        first, second = (near & (cameras[:, None] < cameras)).nonzero().unbind(1)
        duration = ((seconds[:, None] + seconds) / 2).float()
        before = tracks.evidence[active[:, None], active]
        news = torch.full_like(before, -_CLEAR)
        if len(first):
            numbers = pair_number(cameras[first], cameras[second])
            unset = self._origins[numbers, 2].isnan()
            self._origins[numbers[unset]] = feet[first[unset]][:, [0, 1, Foot.SIZE]]
            described = pair_up(feet[first], feet[second], numbers, self._origins[numbers])
            pairs = Pairs(numbers, *(part.float() for part in described[1:]))
            fit = self._agreement.judge(pairs)
            rivals = second * len(feet) + cameras[first], first * len(feet) + cameras[second]
            same = chances(
                fit.log_odds.nan_to_num(-torch.inf), *(side.unique(return_inverse=True)[1] for side in rivals)
            )
            self._agreement.learn(pairs, fit, same, duration[first, second], _MEMORY)
            log_odds = fit.log_odds.nan_to_num(-_CLEAR).clamp(-_CLEAR, _CLEAR)
            if tracks.looks.shape[1]:
                looks = normalize(tracks.looks[active])
                similarity = (looks @ looks.T)[first, second]
                self._likeness.learn(similarity, same, 1 - 1 / _MEMORY)
                log_odds += self._likeness.log_odds(similarity).float() * (log_odds > -_CLEAR)
            news[first, second] = news[second, first] = log_odds
        placed = feet[:, Foot.SIZE].isfinite()
        news = news * duration / TICK * (~one_camera & placed & placed[:, None])
        twins = one_camera & present & present[:, None]
        evidence = torch.where(twins, -_SWITCH, before + news)
        tracks.evidence[active[:, None], active] = evidence.clamp(-_SWITCH, _SWITCH)
        ids = tracks.ids[active]
        evidence += _LOYALTY * ((ids[:, None] == ids) & (ids > 0))
        return evidence.masked_fill(twins | ~alike, -1e6)


def place(tracks: LiveTracks, homographies: Tensor, sizes: Tensor) -> Tensor:
    """Put the boxes that came since the last round on the ground. Gives the seconds `[N]` that each track has added."""
    rows = tracks.sums[:, 5].nonzero()[:, 0]
    sums, cameras, old, age = tracks.sums[rows], tracks.cameras[rows], tracks.feet[rows], tracks.age[rows]
    means = sums[:, :5] / sums[:, 5:]
    feet = footprints(means[:, :4], homographies[cameras], sizes[cameras])
    elapsed = torch.where(age > 0, means[:, 4] - tracks.placed[rows], 0).clamp(min=0)
    moved = (feet[:, Foot.PLACE] - old[:, Foot.PLACE]).nan_to_num() * (age > 0)[:, None]
    inertia = (age - TICK).clamp(TICK / 5, _INERTIA)[:, None]
    feet[:, Foot.VELOCITY] = (old[:, Foot.VELOCITY].nan_to_num() * inertia + moved) / (inertia + elapsed[:, None])
    seconds = torch.where(age > 0, elapsed.clamp(max=TICK), TICK)
    tracks.feet[rows], tracks.placed[rows], tracks.age[rows] = feet, means[:, 4], age + seconds
    tracks.tenure[rows] = (tracks.tenure[rows] + seconds).clamp(max=_TENURE)
    tracks.looks[rows] *= (-seconds / _TENURE).exp().float()[:, None]
    tracks.sums.zero_()
    return torch.zeros_like(tracks.age).index_copy(0, rows, seconds)


def group(evidence: Tensor) -> Tensor:
    """`[A]` a group for each track, given the `evidence` `[A, A]`. Groups that are each other's best choice merge."""
    groups = index = torch.arange(len(evidence), device=evidence.device)
    while True:
        gain, choice = evidence.fill_diagonal_(0).max(1)
        merged = torch.where((gain > 0) & (choice[choice] == index), torch.minimum(choice, index), index)
        if torch.equal(merged, index):
            return groups
        kept, merged = merged.unique(return_inverse=True)
        groups, index = merged[groups], index[: len(kept)]
        rows = evidence.new_zeros(len(kept), len(evidence)).index_add_(0, merged, evidence)
        evidence = evidence.new_zeros(len(kept), len(kept)).index_add_(0, merged, rows.T)


def name(tracks: LiveTracks, active: Tensor, groups: Tensor, next_id: int) -> int:
    """Give each of the `groups` `[A]` of the `active` `[A]` tracks an id, and return the next unused one.

    Tracks vote for the id that they have. A group that wins none takes that of an object which was lost on the way
    to its place, or else a new one.
    """
    known, column = tracks.ids.unique(return_inverse=True)
    count, before = int(groups.max()) + 1, tracks.ids[active]
    votes = tracks.tenure.new_zeros(count, len(known))
    votes.index_put_((groups, column[active]), tracks.tenure[active], accumulate=True)
    votes *= known > 0
    # On a tie the older id stays.
    votes += _SENIOR * (votes > 0) * torch.linspace(1, 0, len(known), device=votes.device)

    latest = torch.full_like(known, -torch.inf, dtype=torch.float64).scatter_reduce(0, column, tracks.seen, "amax")
    is_lost = ~torch.isin(tracks.ids, before) & (tracks.seen > latest[column] - TICK)
    lost = (is_lost & (tracks.seen > tracks.seen[active].max() - LONGEST_GAP)).nonzero()[:, 0]
    if len(lost):
        returns = _returns(tracks, active, lost)
        cells = (groups[:, None] * len(known) + column[lost]).flatten()
        votes.view(-1).scatter_reduce_(0, cells, returns.flatten(), "amax")

    chosen = maximise_gain(votes[None].float())[0][0]
    unnamed = chosen < 0
    ids = torch.where(unnamed, next_id + unnamed.cumsum(0) - 1, known[chosen])[groups]
    tracks.tenure[active] = torch.where(ids == before, tracks.tenure[active], TICK * _DOUBT)
    tracks.ids[active] = ids
    return next_id + int(unnamed.sum())


def _returns(tracks: LiveTracks, active: Tensor, lost: Tensor) -> Tensor:
    """`[A, L]`: how well each of the `active` tracks continues each of the `lost`; above 0 if it may."""
    now, then = tracks.feet[active, None], tracks.feet[lost]
    gap = (tracks.placed[active, None] - tracks.placed[lost]).abs()
    way = then[:, Foot.VELOCITY] * gap[..., None]
    missed = (now[..., Foot.PLACE] - then[:, Foot.PLACE] - way).square().sum(2)
    area = now[..., Foot.SIZE] * then[:, Foot.SIZE]
    variance = _STRAY**2 * (area * (1 + gap) + way.square().sum(2))
    fit = 1 - (missed / variance + (variance / area / _STRAY**2).log()) / _GATE**2
    return (_RETURN * fit * (tracks.labels[active, None] == tracks.labels[lost])).nan_to_num(0, 0, 0)
