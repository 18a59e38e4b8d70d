"""Ground truth with classes of its own: which tracks each class is scored against.

Each class in turn takes the place of MOTChallenge's pedestrians, so that one set of rules serves all.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mpt_torch.evaluation.truth import (
    CLASS,
    PEDESTRIAN,
    Named,
    counted_classes,
    has_classes,
    has_own_labels,
    is_person,
)


class Group(NamedTuple):
    """What is scored together. None stands for every class."""

    label: str = ""  # empty where the scores are not told apart by class
    true: tuple[int, ...] | None = None
    found: tuple[int, ...] | None = None

    def truth(self, truth: np.ndarray) -> np.ndarray:
        """The group's rows as pedestrians, and the distractors of classes that never count."""
        if self.true is None:
            return truth
        own = np.isin(truth[:, CLASS], self.true)
        distracts = np.isin(truth[:, CLASS], range(2, 14)) & ~np.isin(truth[:, CLASS], [*counted_classes(truth)])
        rows = truth[own | distracts].astype(np.float64)
        if len(np.unique(rows[:, :2], axis=0)) < len(rows):  # each class counts its ids anew
            rows[:, 1] = np.unique(rows[:, [1, CLASS]], axis=0, return_inverse=True)[1].ravel()
        rows[own[own | distracts], CLASS] = PEDESTRIAN
        return rows

    def tracks(self, tracks: np.ndarray) -> np.ndarray:
        """The group's rows of a result."""
        if self.found is None:
            return tracks
        return tracks[np.isin(tracks[:, CLASS], self.found)] if len(tracks) else tracks


def class_groups(
    truths: Mapping[str, Named], results: Mapping[str, Named], benchmark: str | None = None
) -> dict[str, list[Group]]:
    """How each sequence of `results` is scored. Of a result, only its classes and their names are looked at.

    Classes are matched by name, or else by number. Where neither can be done they are scored as one, with a warning.
    """
    groups = {name: [Group()] for name in results}
    if benchmark is not None:
        _warn_of_unscored({name: truths[name].rows for name in results}, benchmark)
        return groups
    if not any(has_own_labels(name, truths[name]) for name in results):
        return groups
    own = [name for name in results if has_classes(truths[name].rows)]
    counted = sorted(set().union(*(counted_classes(truths[name].rows) for name in own)))
    labels = {name: {key: truths[name].class_names.get(key, str(key)) for key in counted} for name in own}
    found = {name: _classes_of(results[name]) for name in own}
    true_names = {_key(label) for name in own for key, label in labels[name].items() if key in truths[name].class_names}
    found_names = {
        _key(label) for name in own for key, label in found[name].items() if key in results[name].class_names
    }
    classless = any(len(results[name].rows) and not found[name] for name in own)
    numbers = set().union(*found.values())

    if true_names & found_names and not classless:
        if unscored := found_names - true_names:
            warnings.warn(f"tracks of {_listed(unscored)} are not scored: the truth has no such class", stacklevel=2)
        for name in own:
            groups[name] = [
                Group(label, (key,), tuple(other for other in found[name] if _key(found[name][other]) == _key(label)))
                for key, label in labels[name].items()
            ]
    elif len(counted) > 1 and numbers <= set(counted) and not classless and not (true_names and found_names):
        groups |= {name: [Group(label, (key,), (key,)) for key, label in labels[name].items()] for name in own}
    else:
        if len(counted) > 1:
            theirs = _listed(label for name in own for label in found[name].values())
            cause = (
                "the results have none; write them with --format csv to score each class"
                if classless
                else f"the results have others ({theirs}); give both the same names, the truth in gt/labels.txt"
            )
            ours = _listed(label for name in own for label in labels[name].values())
            warnings.warn(f"the classes of the truth ({ours}) are scored as one, since {cause}", stacklevel=2)
        elif len(numbers) > 1:
            warnings.warn(
                f"tracks of all {len(numbers)} classes are scored against the truth's only one; "
                "track with --classes, or give the class the tracks' name for it in gt/labels.txt",
                stacklevel=2,
            )
        groups |= {name: [Group(true=tuple(counted))] for name in own}
    return groups


def _classes_of(result: Named) -> dict[int, str]:
    """Empty for a result that has no classes, which our formats write as class 0."""
    numbers = np.unique(result.rows[:, CLASS]).tolist() if has_classes(result.rows) else []
    if numbers == [0] and not result.class_names:
        return {}
    return {int(number): result.class_names.get(number, f"{number:.0f}") for number in numbers}


def _key(label: str) -> str:
    return "person" if is_person(label) else " ".join(label.casefold().replace("_", " ").split())


def _listed(labels: Iterable[str]) -> str:
    distinct = sorted(set(labels))
    return ", ".join(distinct[:8]) + ", ..." * (len(distinct) > 8)


def _warn_of_unscored(truths: Mapping[str, np.ndarray], benchmark: str) -> None:
    others = {key for truth in truths.values() for key in counted_classes(truth)} - {PEDESTRIAN}
    if others and benchmark != "MOT15":
        warnings.warn(
            f"by the rules of {benchmark} only class 1 counts, and the truth has {_listed(map(str, others))} too; "
            "leave out --benchmark to score those",
            stacklevel=3,
        )
