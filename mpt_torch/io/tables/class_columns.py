"""The classes in a table: numbers, names, or a column of each."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mpt_torch.io.tables.reading import Column, Table
from mpt_torch.io.tables.vocabulary import Vocabulary


def chunks_with_classes(
    table: Table,
    found: Mapping[str, int],
    columns: Sequence[Column],
    reserved: Mapping[str, int],
    names: dict[int, str],
) -> Iterator[np.ndarray]:
    """Chunks of `columns`, and then of the class if `found` has one. `names` is complete after the last.

    `reserved` are the numbers that some names always get.
    """
    if "class" not in found:
        yield from table.chunks(columns)
        return
    classes = Column(found["class"], words=(words := Vocabulary(table.path, reserved)))
    classes.blank = np.nan if table.begins_blank(found["class"]) else None  # supervision's, for a model without any
    for rows in table.chunks([*columns, classes]):
        if classes.blank is not None:
            if not np.isnan(rows[:, -1]).all():
                raise ValueError(f"{table.path}: the first row has no class, though others have one")
            rows[:, -1] = 0
        names.update(words.names)
        yield rows
    if "class name" in found and not words.names:
        try:
            names.update(_names_beside(table, classes, found["class name"]))
        except ValueError as error:  # the numbers are enough to track by
            warnings.warn(f"the classes go without their names: {error}", stacklevel=2)


def _names_beside(table: Table, classes: Column, index: int) -> dict[int, str]:
    """Empty if a class has several, since the column then names something else, such as the images."""
    labels, pairs = Vocabulary(table.path), set[tuple[int, int]]()
    for rows in table.chunks([classes, Column(index, words=labels, blank=np.nan)]):
        pairs |= set(zip(*rows[np.isfinite(rows[:, 1])].astype(np.int64).T.tolist(), strict=True))
        if len(dict(pairs)) < len(pairs):
            return {}
    return {number: labels.names.get(label, str(label)) for number, label in sorted(pairs)}
