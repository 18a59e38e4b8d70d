"""One round of sharing ids among live tracks: place them, weigh each pair, group them, and name the groups."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mpt_torch.sites.agreement import CLEAR, GOLDEN, SAMPLE, SWITCH, Agreement, reach
from mpt_torch.sites.footprints import Foot, footprints
from mpt_torch.sites.gaps import LONGEST_GAP
from mpt_torch.sites.likeness import Likeness
from mpt_torch.sites.live_tracks import LiveTracks
from mpt_torch.sites.sightings import TICK

_NEVER = -1e6  # log odds
_LOYALTY = 2.0  # log odds for tracks that share an id already, so that a doubtful pair does not flicker
_RAREST = 1 / 64  # the share of the rounds that cameras still learn from once they know each other
_LOOKS_KEPT = 0.999  # of what was learned about appearance, from round to round
_INERTIA = 0.5  # seconds over which velocities are averaged
_TENURE = 5.0  # seconds after which a track's vote for its id has its full weight
_STRAY = 0.4  # how far an object strays from its course, as a share of its size and of its way
_GATE = 2.5  # the strays within which a track may continue a lost one
_SENIOR = 0.01  # seconds of tenure by which an older id wins a tie


class Judge:
    """Weighs pairs of live tracks, and learns about the cameras as it goes."""

    def __init__(self, device: torch.device) -> None:
        self.agreement, self.likeness, self._rounds = Agreement(device), Likeness(device), 0

    def weigh(self, tracks: LiveTracks, active: Tensor, seconds: Tensor, present: Tensor) -> Tensor:
        """Bring the evidence between the `active` `[A]` tracks up to date, and give it as `[A, A]`.

        Args:
            seconds: `[A]` how much each track has added since the last round.
            present: `[A]` whether it is in its camera's latest frame.
        """
        feet, cameras, labels, placed = (
            column.index_select(0, active) for column in (tracks.feet, tracks.cameras, tracks.labels, tracks.placed)
        )
        feet[:, Foot.PLACE] += feet[:, Foot.VELOCITY] * (placed.max() - placed)[:, None]
        (x, y), limit = feet[:, Foot.PLACE].T.contiguous(), reach(feet)
        beyond = (x[:, None] - x).square() + (y[:, None] - y).square() - limit[:, None] - limit  # NaN without a place
        one_camera, unlike = cameras[:, None] == cameras, labels[:, None] != labels
        first, second = ((beyond < 0) & (cameras[:, None] < cameras) & ~unlike).nonzero().unbind(1)
        duration = (seconds[:, None] + seconds).float() / 2
        news = ((beyond >= 0) & ~one_camera) * -CLEAR
        if len(first):
            links = self.agreement.links(feet, cameras, first, second)
            self._learn(feet, first, second, links, duration)
            log_odds = self.agreement.log_odds(feet, first, second, links)
            if tracks.looks.shape[1]:
                looks = normalize(tracks.looks.index_select(0, active))
                similarity = (looks @ looks.T)[first, second]
                self.likeness.learn(similarity, log_odds.sigmoid(), _LOOKS_KEPT)
                log_odds += self.likeness.log_odds(similarity).float() * (log_odds > -CLEAR)
            news[first, second] = news[second, first] = log_odds
        cells = active[:, None] * len(tracks) + active
        twins = one_camera & present & present[:, None]
        evidence = (tracks.evidence.take(cells) + news * duration / TICK).masked_fill_(twins, -SWITCH)
        tracks.evidence.put_(cells, evidence.clamp(-SWITCH, SWITCH))
        ids = tracks.ids.index_select(0, active)
        evidence += _LOYALTY * ((ids[:, None] == ids) & (ids > 0))
        return evidence.masked_fill_(twins | unlike, _NEVER)

    def _learn(self, feet: Tensor, first: Tensor, second: Tensor, links: Tensor, duration: Tensor) -> None:
        """Sample the rounds, ever more sparsely, and spread evenly by the golden ratio."""
        self._rounds += 1
        share = (1 / (1 + (2 * self.agreement.stored / SAMPLE) ** 3)).clamp(min=_RAREST)
        share = (2 ** share.log2().ceil()).index_select(0, links)  # so that most rounds store nothing at all
        chosen = (share > self._rounds * GOLDEN % 1).nonzero()[:, 0]
        if len(chosen):
            first, second = first[chosen], second[chosen]
            seconds = duration[first, second].clamp(min=1e-3) / share[chosen]
            self.agreement.store(feet, first, second, links[chosen], seconds)
            self.agreement.learn()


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


def name_groups(tracks: LiveTracks, active: Tensor, groups: Tensor, likeness: Likeness, next_id: int) -> int:
    """Give each of the `groups` `[A]` of the `active` `[A]` tracks an id, and return the next unused one.

    Tracks vote for the id that they have. A group that wins none takes that of an object which was lost on the way
    to its place, or else a new one.
    """
    known, column = tracks.ids.unique(return_inverse=True)
    count, before = int(groups.max()) + 1, tracks.ids[active]
    votes = tracks.tenure.new_zeros(count, len(known))
    votes.index_put_((groups, column[active]), tracks.tenure[active], accumulate=True)
    votes *= known > 0
    votes += _SENIOR * (votes > 0) * torch.linspace(1, 0, len(known), device=votes.device)

    chosen = _elect(votes)
    if len(seekers := (chosen[groups] < 0).nonzero()[:, 0]):
        latest = torch.full_like(votes[0], -torch.inf).scatter_reduce_(0, column, tracks.seen, "amax")
        is_free = (known > 0).index_fill_(0, chosen[chosen >= 0], False)
        since = (latest - TICK).clamp(min=tracks.seen[active].max() - LONGEST_GAP)
        lost = (is_free[column] & (tracks.seen > since[column])).nonzero()[:, 0]
        cells = (groups[seekers, None] * len(known) + column[lost]).flatten()
        votes.zero_().view(-1).scatter_reduce_(
            0, cells, _returns(tracks, active[seekers], lost, likeness).flatten(), "amax"
        )
        chosen = torch.maximum(chosen, _elect(votes))
    unnamed = chosen < 0
    ids = torch.where(unnamed, next_id + unnamed.cumsum(0) - 1, known[chosen])[groups]
    tracks.tenure[active] = torch.where(ids == before, tracks.tenure[active], TICK / 2)
    tracks.ids[active] = ids
    return next_id + int(unnamed.sum())


def _elect(votes: Tensor) -> Tensor:
    """`[G]` each group's id or -1, from `votes` `[G, I]`. A group and an id that are each other's best go together."""
    index = torch.arange(len(votes), device=votes.device)
    chosen = torch.full_like(index, -1)
    while True:
        best, choice = votes.max(1)
        won = (best > 0) & (votes.argmax(0)[choice] == index)
        chosen = torch.where(won, choice, chosen)
        if torch.equal(won, best > 0):
            return chosen
        votes = votes.masked_fill(won[:, None], 0).index_fill_(1, choice[won], 0)


def _returns(tracks: LiveTracks, active: Tensor, lost: Tensor, likeness: Likeness) -> Tensor:
    """`[A, L]`: how well each of the `active` tracks continues each of the `lost`; above 0 if it may."""
    now, then = tracks.feet[active, None], tracks.feet[lost]
    gap = (tracks.placed[active, None] - tracks.placed[lost]).abs()
    way = then[:, Foot.VELOCITY] * gap[..., None]
    missed = (now[..., Foot.PLACE] - then[:, Foot.PLACE] - way).square().sum(2)
    area = now[..., Foot.SIZE] * then[:, Foot.SIZE]
    variance = _STRAY**2 * (area * (1 + gap) + way.square().sum(2))
    fit = 1 - (missed / variance + (variance / area / _STRAY**2).log()) / _GATE**2
    if tracks.looks.shape[1]:
        fit += 2 * likeness.log_odds(normalize(tracks.looks[active]) @ normalize(tracks.looks[lost]).T) / _GATE**2
    return (fit * (tracks.labels[active, None] == tracks.labels[lost])).nan_to_num(0, 0, 0)
