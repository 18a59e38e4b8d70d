"""Which classes are tracked, by name or number."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpt_torch.io.tables import yolo
from mpt_torch.io.tables.vocabulary import checked_name
from mpt_torch.system.text import read_text
from mpt_torch.tracking.names import likely

_NAMES = """
person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, fire hydrant, stop sign,
parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe, backpack, umbrella, handbag,
tie, suitcase, frisbee, skis, snowboard, sports ball, kite, baseball bat, baseball glove, skateboard, surfboard,
tennis racket, bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange, broccoli, carrot,
hot dog, pizza, donut, cake, chair, couch, potted plant, bed, dining table, toilet, tv, laptop, mouse, remote, keyboard,
cell phone, microwave, oven, toaster, sink, refrigerator, book, clock, vase, scissors, teddy bear, hair drier,
toothbrush
"""
COCO_CLASSES = tuple(name.strip() for name in _NAMES.split(","))
COCO_NAMES = dict(enumerate(COCO_CLASSES))
# COCO's own numbering counts from 1 and has gaps. torchvision, DETR and RF-DETR keep it, with 91 outputs.
_UNUSED = (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)
COCO91_NAMES = dict(zip((number for number in range(1, 91) if number not in _UNUSED), COCO_CLASSES, strict=True))
USUAL_NAMES = {80: COCO_NAMES, 91: COCO91_NAMES}
"""What is assumed of a model that names no classes, by its number of them."""
ALL = "all"
_PEOPLE = ("person", "persons", "people", "pedestrian", "pedestrians", "human", "humans")
# Everyday words that no spelling distance would lead to their class.
_HINTS = {
    "people": "person",
    "pedestrian": "person",
    "human": "person",
    "bike": "bicycle",
    "vehicle": "car",
    "lorry": "truck",
    "ball": "sports ball",
    "sofa": "couch",
}
_MOST_LISTED = 12
_NAME_FILES = (".txt", ".names", ".yaml", ".yml", ".json")

Wanted = tuple[int | str, ...]
"""Classes as a user gave them: names, numbers or `ALL`."""


def plain_name(name: str) -> str:
    """A name without what users type in several ways: case, underscores and runs of spaces."""
    return " ".join(name.casefold().replace("_", " ").split())


def split_classes(given: str | int | Iterable[str | int]) -> Wanted:
    """`"person, car, 7"` or `["person", 7]` -> its names and numbers, which `resolve_classes` checks later."""
    parts = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    wanted: set[int | str] = set()
    for name in (plain_name(str(part)) for part in parts):
        if name.isdecimal():
            wanted.add(int(name))
        elif name.lstrip("-").replace(".", "", 1).isdecimal():
            raise ValueError(f"class numbers are whole and count from 0, unlike {name!r}")
        elif name:
            wanted.add(name)
    if not wanted:
        raise ValueError("no class is named; give names or numbers, such as person,car or 0,2")
    return tuple(sorted(wanted, key=str))


def has_names(wanted: Wanted) -> bool:
    """Whether any class is given by its name."""
    return any(isinstance(word, str) and word != ALL and not word.replace(" ", "").isdecimal() for word in wanted)


def resolve_classes(wanted: Sequence[int | str] | None, names: Mapping[int, str]) -> tuple[int, ...] | None:
    """The sorted numbers of the `wanted` classes, or None for every class.

    Args:
        wanted: from `split_classes`.
        names: the model's or the file's own names by number. Where it has none, COCO's 80 are assumed.
    """
    if wanted is None or ALL in wanted:
        return None
    known = {number: plain_name(name) for number, name in (names or COCO_NAMES).items()}
    return tuple(sorted({number for word in wanted for number in _numbers(word, known)}))


def _numbers(word: int | str, known: Mapping[int, str]) -> list[int]:
    """A class that is named `30`, like a road sign, goes before the class with that number."""
    if found := [number for number, name in known.items() if name == plain_name(str(word))]:
        return found
    if isinstance(word, int) or word.isdecimal():
        return [int(word)]
    if len(parts := word.split()) > 1 and all(part.isdecimal() or part in known.values() for part in parts):
        return [number for part in parts for number in _numbers(part, known)]
    if len(known) <= _MOST_LISTED:
        raise ValueError(f"unknown class {word!r}; the classes are {', '.join(known.values())}")
    hints = {hint: name for hint, name in _HINTS.items() if name in known.values() and hint not in known.values()}
    if guess := likely(word, [*known.values(), *hints]):
        raise ValueError(f"unknown class {word!r}; did you mean {hints.get(guess, guess)!r}?")
    some = ", ".join(list(known.values())[:_MOST_LISTED])
    raise ValueError(f"unknown class {word!r}; the {len(known)} classes begin with {some}")


def model_classes(
    wanted: Wanted | None, names: Mapping[int, str], count: int | None, model: str
) -> tuple[int, ...] | None:
    """Like `resolve_classes`, for a `model` with `count` classes if that is known.

    By default they are its classes for people. A model that has none was made for other things, so all are kept.
    """
    if wanted is None:
        chosen = tuple(number for number, name in names.items() if plain_name(name) in _PEOPLE) or None
    elif not names and count and (count, wanted) != (1, ("person",)) and has_names(wanted):
        raise ValueError(f"{model} names no classes; give --classes numbers below {count}, or give --class-names")
    else:
        chosen = resolve_classes(wanted, names)
    if chosen and count and max(chosen) >= count:
        raise ValueError(f"{model} has classes 0 to {count - 1}, so it cannot find {list(chosen)}")
    return chosen


def describe_classes(classes: Sequence[int] | None, names: Mapping[int, str]) -> str:
    """A few words on what `resolve_classes` gave."""
    if classes is None or len(classes) > 4:
        return "all classes" if classes is None else f"{len(classes)} classes"
    return " and ".join(names.get(number, f"class {number}") for number in classes)


def numbered_names(names: Mapping[Any, Any] | Sequence[Any]) -> dict[int, str]:
    """Class names by number, from a list or from a dict whose keys may be text."""
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names)
    try:
        return {int(number): str(name).strip() for number, name in pairs if name and str(name).strip()}
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"class names are a list, or a dict by class number, not {repr(names)[:60]}") from None


def coco_numbers(wanted: Sequence[int | str]) -> tuple[int, ...]:
    """The sorted numbers of the `wanted` classes among COCO's 80."""
    return resolve_classes(wanted, COCO_NAMES) or tuple(COCO_NAMES)


def read_class_names(given: Any) -> dict[int, str]:
    """From a list or dict, names joined by commas, `coco`, `coco91`, or a file."""
    if not isinstance(given, str | os.PathLike):
        names = numbered_names(given)
    elif usual := {"coco": COCO_NAMES, "coco91": COCO91_NAMES}.get(str(given).lower()):
        names = usual
    elif (path := Path(given).expanduser()).suffix.lower() in _NAME_FILES or not isinstance(given, str):
        names = _json_names(path) if path.suffix.lower() == ".json" else yolo.read_class_names(path)
    else:
        names = numbered_names(given.split(","))
    if not names:
        raise ValueError(f"--class-names {given} holds no names")
    return names


def _json_names(path: Path) -> dict[int, str]:
    """A list or a dict by number, alone or under `id2label` as in Hugging Face's config.json."""
    try:
        content = json.loads(read_text(path))
        content = content.get("id2label", content) if isinstance(content, dict) else content
        listed = content.values() if isinstance(content, dict) else content
        if not isinstance(content, dict | list) or not all(isinstance(name, str) for name in listed):
            raise ValueError("it holds none, alone or under `id2label`")
        return {number: checked_name(name, path) for number, name in numbered_names(content).items()}
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read as class names in JSON: {error}") from None
