"""Giving every source a name of its own."""

import hashlib
import os
from collections import Counter
from dataclasses import replace

from mpt_torch.io.sources.source import Source

_MAX_NAME = 200  # bytes; file systems allow 255, and results add to a name


def with_distinct_names(sources: list[Source]) -> list[Source]:
    """Colliding names take their suffix if they share a folder, then as many folders in front as tell them apart."""
    siblings = Counter((source.path.parent, source.name.casefold()) for source in sources)
    stems = [
        f"{source.name}_{source.path.suffix[1:]}"
        if siblings[source.path.parent, source.name.casefold()] > 1 and source.name != source.path.name
        else source.name
        for source in sources
    ]
    names, depths = list(stems), [0] * len(sources)
    while True:
        counts = Counter(name.casefold() for name in names)
        plain = Counter(name.casefold() for name, depth in zip(names, depths, strict=True) if not depth)
        longer = [
            index
            for index, name in enumerate(names)
            if (counts if depths[index] else plain)[name.casefold()] > 1  # a name of its own yields to no made one
            and depths[index] < len(sources[index].path.parts) - 2
        ]
        if not longer:
            break
        for index in longer:
            depths[index] += 1
            names[index] = "_".join([*sources[index].path.parent.parts[-depths[index] :], stems[index]])
    for index, name in enumerate(names):
        if counts[name.casefold()] > 1 or (depths[index] and len(os.fsencode(name)) > _MAX_NAME):
            names[index] = f"{stems[index]}_{hashlib.sha256(os.fsencode(sources[index].path)).hexdigest()[:8]}"
    return [replace(source, name=name) for source, name in zip(sources, names, strict=True)]
