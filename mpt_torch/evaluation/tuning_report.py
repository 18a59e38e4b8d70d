"""What a search shows: scores by sequence, and its course in TensorBoard."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.tuning import Outcome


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
