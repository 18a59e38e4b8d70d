"""The search of `mpt tune`, and how much of its gain holds on sequences that it did not see.

Each fold has an Optuna study that proposes a share of every batch, and is told the scores without the fold's sequences.
Every candidate still runs on all sequences, so one budget gives both the held-out score and the best settings overall.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import optuna
from optuna.distributions import FloatDistribution
from torch.utils.tensorboard import SummaryWriter

from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.ranges import Range
from mpt_torch.evaluation.trials import Trials

_SHARED = -1  # proposed at random, before any score was seen
_RANDOM_START = 16
_DIGITS = 4
_NOISE = 0.1  # HOTA; a smaller gain is not worth a warning


@dataclass
class Outcome:
    """A search so far, of T candidates on S sequences. The first candidate changes nothing."""

    candidates: list[dict[str, float]]
    proposers: np.ndarray  # [T] the fold whose study proposed each, or `_SHARED`
    counts: np.ndarray  # [T, S, 3, 19]
    folds: np.ndarray  # [S] the fold that holds each sequence out; all -1 where there are none

    @property
    def scores(self) -> np.ndarray:
        """`[T]` HOTA over all sequences."""
        return hota(self.counts.sum(1))

    @property
    def best(self) -> int:
        """The candidate that scores highest over all sequences."""
        return int(self.scores.argmax())

    def seen_by(self, fold: int) -> np.ndarray:
        """`[T]` HOTA without the sequences of `fold`."""
        return hota(self.counts[:, self.folds != fold].sum(1))

    def held_out(self) -> np.ndarray | None:
        """`[S, 3, 19]` each sequence's counts under the best candidate of the study that never saw it."""
        if self.folds.max() < 0:
            return None
        choices = [
            np.where(np.isin(self.proposers, (fold, _SHARED)), self.seen_by(fold), -1).argmax() for fold in self.folds
        ]
        return self.counts[choices, np.arange(len(self.folds))]

    def objection(self) -> str | None:
        """Why the best candidate should not take the place of the starting settings."""
        if self.best == 0:
            return "no candidate scored higher"
        if (held_out := self.held_out()) is not None and (kept := hota(held_out.sum(0)) - self.scores[0]) <= 0:
            return f"on held-out sequences, tuning {f'lost {-kept:.2f} HOTA' if kept else 'gained nothing'}"
        return None

    def caution(self) -> str | None:
        """Why the best candidate may not be trusted on other footage."""
        gain = self.scores.max() - self.scores[0]
        if (held_out := self.held_out()) is None:
            return "nothing was held out, so the gain may not carry over; that takes two sequences and two folds"
        kept = hota(held_out.sum(0)) - self.scores[0]
        if gain > _NOISE and kept < gain / 2:
            return (
                f"the gain does not carry over: {gain:+.2f} HOTA on the sequences that the search saw, but {kept:+.2f} "
                "on those held out. Tune on more sequences, or fewer settings (--range)"
            )
        return None


def assign_folds(scenes: Sequence[str], folds: int, seed: int) -> np.ndarray:
    """`[S]` a fold for each sequence, the same for the same scene; -1 where there cannot be two folds."""
    distinct, scene = np.unique(scenes, return_inverse=True)
    if min(folds, len(distinct)) < 2:
        return np.full(len(scenes), -1)
    return (np.random.default_rng(seed).permutation(len(distinct)) % folds)[scene]


def search(
    trials: Trials, ranges: Mapping[str, Range], candidates: int, batch: int = 32, folds: int = 3, seed: int = 0
) -> Iterator[Outcome]:
    """Try the present settings and `candidates - 1` others, `batch` at a time. Yields after each batch."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    space = {name: FloatDistribution(own.low, own.high, log=own.log) for name, own in ranges.items()}
    assigned = assign_folds([sequence.scene for sequence in trials.sequences], folds, seed)
    studies = [
        optuna.create_study(direction="maximize", sampler=_sampler(seed + 1 + fold))
        for fold in range(max(assigned.max() + 1, 1))
    ]
    chance = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    present = {name: getattr(trials.settings, name) for name in ranges}
    tried: list[dict[str, float]] = []
    proposers, counts = [], []
    trials.expect(candidates)
    while (done := len(tried)) < candidates:
        numbers = range(done, min(done + batch, candidates))
        proposers += [_SHARED if done < _RANDOM_START else number % len(studies) for number in numbers]
        asked = [(chance if fold == _SHARED else studies[fold]).ask(dict(space)) for fold in proposers[done:]]
        tried += [_rounded(trial.params, ranges) for trial in asked]
        tried[0] = present
        counts.append(trials.count(tried[done:]))
        outcome = Outcome(list(tried), np.array(proposers), np.concatenate(counts), assigned)
        for fold, study in enumerate(studies):
            scores = outcome.seen_by(fold).tolist()
            for number, trial in zip(numbers, asked, strict=True):
                params = tried[number]
                if proposers[number] == fold:
                    study.tell(trial, scores[number])
                elif proposers[number] == _SHARED and params == _rounded(params, ranges, digits=17):
                    study.add_trial(optuna.create_trial(params=params, distributions=dict(space), value=scores[number]))
        yield outcome


def _sampler(seed: int) -> optuna.samplers.BaseSampler:
    # The constant liar keeps the candidates of one batch apart.
    return optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)


def _rounded(params: Mapping[str, float], ranges: Mapping[str, Range], digits: int = _DIGITS) -> dict[str, float]:
    """Short numbers inside their ranges, so that the config that is written is the one that was scored."""
    return {name: min(max(float(f"{params[name]:.{digits}g}"), own.low), own.high) for name, own in ranges.items()}


def score_table(outcome: Outcome, names: Sequence[str]) -> tuple[dict[str, dict[str, float]], dict[str, float]]:
    """HOTA before, after and held out: for each sequence, and for all."""
    columns = {"before": outcome.counts[0], "tuned": outcome.counts[outcome.best], "held_out": outcome.held_out()}
    counts = {key: own for key, own in columns.items() if own is not None}
    sequences = {name: {key: float(hota(own[row])) for key, own in counts.items()} for row, name in enumerate(names)}
    return sequences, {key: float(hota(own.sum(0))) for key, own in counts.items()}


def logged(outcomes: Iterable[Outcome], folder: Path) -> Iterator[Outcome]:
    """Pass on the batches of a search, and log each candidate to `folder`."""
    done = 0
    with SummaryWriter(str(folder)) as writer:
        for outcome in outcomes:
            scores = outcome.scores
            for number in range(done, done := len(scores)):
                writer.add_scalar("hota/candidate", scores[number], number)
                writer.add_scalar("hota/best", scores[: number + 1].max(), number)
                for name, value in outcome.candidates[number].items():
                    writer.add_scalar(f"settings/{name}", value, number)
            if (held_out := outcome.held_out()) is not None:
                writer.add_scalar("hota/held_out", hota(held_out.sum(0)), done - 1)
            writer.flush()
            yield outcome
