"""Folders of YOLO labels: a file for each frame with somebody in it, and in that a line for each box."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import yaml

from mpt_torch.io.tables.columns import named_columns
from mpt_torch.io.tables.dialect import is_comment, number, read_layout, split, trimmed, whole_number
from mpt_torch.io.tables.frame_names import ANY, Labels, Subject, own_images, parse_name, places_among
from mpt_torch.io.tables.label_lines import read_lines
from mpt_torch.io.tables.vocabulary import checked_name
from mpt_torch.system.text import one_line, read_text

_NAME_FILES = ("classes.txt", "labels.txt", "obj.names", "classes.names", "data.yaml", "dataset.yaml")
_LAYOUT = "class, centre x, centre y, width, height"
_LOOKED_AT = 5  # files, to tell what a folder holds
_MARGIN = 0.5  # of the image, by which a box may stick out


def label_files(folder: Path) -> list[str]:
    """The names of the text files in a folder, but for a list of classes."""
    names = (name for name in os.listdir(folder) if name.lower().endswith(".txt"))  # noqa: PTH208 (far quicker)
    return sorted(name for name in names if not name.startswith(".") and name.lower() not in _NAME_FILES)


def is_label_folder(folder: Path) -> bool:
    """Whether the text files in a folder are YOLO labels, rather than tables or notes."""
    paths = (folder / name for name in label_files(folder))
    return any(map(_begins_as_labels, islice((own for own in paths if _has_content(own)), _LOOKED_AT)))


def _has_content(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0  # noqa: PTH113 (Path's raises without permission)


def _begins_as_labels(path: Path) -> bool:
    """A table has an id, or a box in pixels, where a label has its centre."""
    try:
        layout = read_layout(path)
        cells = trimmed(layout.first_row[layout.margin :])
        values = [number(cell.rstrip(",;"), layout.decimal or ".") for cell in cells if cell.strip(",;")]
    except (ValueError, OSError):
        return False
    if len(values) < 5 or any("frame" in named_columns(cells) for cells in layout.headings):
        return False
    in_image = all(0 <= value <= 1 for value in values[1:5]) and not values[1].is_integer()
    return values[0].is_integer() and in_image


def videos_in(folder: Path) -> list[str]:
    """The videos that a folder's labels are named after, as they are spelt there. `ANY` stands for no name."""
    names = (parse_name(file) for file in label_files(folder))
    return sorted({own.video: own.stem[: len(own.video)] for own in names if own.number is not None}.values())


def read_labels(folder: Path, subject: Subject) -> Labels:
    """The boxes of one video, in 0..1 of its frames. Class names are in a file apart: see `find_class_names`."""
    files = label_files(folder)
    names = [parse_name(file) for file in files]
    frames = places_among(subject.images, names)
    if not any(frames):
        frames = [name.number for name in names]
    numbered = [index for index, frame in enumerate(frames) if frame is not None]
    if files and not numbered:
        raise ValueError(f"{folder / files[0]} has no frame number; name the labels <video>_<frame>.txt")
    # A folder that is named after the video holds its labels, whatever they are called.
    strict = not {own.name.casefold() for own in (folder, folder.parent)} & (set(subject.names) - {ANY})
    taken: dict[int | None, str] = {}
    places: list[int | None] = []
    lines: list[np.ndarray] = []
    for index in (numbered[at] for at in own_images([names[at] for at in numbered], subject, folder, strict)):
        if taken.setdefault(frames[index], files[index]) != files[index]:
            raise ValueError(f"{folder} has two files for one frame: {taken[frames[index]]} and {files[index]}")
        lines += _read_file(folder / files[index])
        places += [frames[index]] * (len(lines) - len(places))
    rows = read_lines([line[1:] for line in lines])
    table = np.column_stack([np.array(places, float), rows[:, :5], [line[0] for line in lines]])
    return Labels(table, 0 if 0 in taken else 1, {}, (1, 1), rows[:, 5])


def _read_file(path: Path) -> list[np.ndarray]:
    """The values of each line."""
    try:
        lines = [line.rstrip(",; \t") for line in read_text(path).split("\n")]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    try:
        return [_checked(list(map(float, cells))) for cells in map(str.split, lines) if cells]
    except ValueError:
        return list(_read_slowly(path, lines))


def _read_slowly(path: Path, lines: list[str]) -> Iterator[np.ndarray]:
    """As tables are read, and with the line of a fault."""
    layout = read_layout(path)
    skipped = layout.skipped if layout.first_row else 0
    for line, text in enumerate(lines[skipped:], skipped + 1):
        cells = split(text, layout.delimiter if layout.first_row else " ")
        if any(cells) and not is_comment(cells) and cells not in layout.headings:
            try:
                yield _checked(
                    [number(cell.rstrip(",;"), layout.decimal or ".") for cell in trimmed(cells)[layout.margin :]]
                )
            except ValueError as error:
                raise ValueError(f"{path}, line {line}: {error}") from None


def _checked(values: list[float]) -> np.ndarray:
    if len(values) < 5:
        raise ValueError(f"expected {_LAYOUT} and perhaps a score, found {len(values)} values")
    if not (values[0].is_integer() and 0 <= values[0] < 2**53):
        raise ValueError(f"the class {values[0]:g} is not a whole number from 0; expected {_LAYOUT}")
    if any(abs(value - 0.5) > 0.5 + _MARGIN for value in values[1:5]):
        raise ValueError("the box is not in 0..1 of the image; for boxes in pixels, use a table with a header")
    return np.array(values)


def find_class_names(folder: Path) -> Path | None:
    """The file that names a label folder's classes: in it, beside it, or at the root of its data set."""
    places = [folder, *folder.parents[: 2 if "labels" in (folder.name, folder.parent.name) else 1]]
    return next((path for place in places for name in _NAME_FILES if os.path.isfile(path := place / name)), None)  # noqa: PTH113


def read_class_names(path: Path) -> dict[int, str]:
    """From a name on each line, or from `names` in Ultralytics' YAML."""
    try:
        text = read_text(path)
        if path.suffix.lower() not in (".yaml", ".yml"):
            names = dict(enumerate(line.strip() for line in text.strip().split("\n")))
        else:
            names = _yaml_names(text)
        return {key: checked_name(name, path) for key, name in names.items() if name}
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path}: {one_line(error)}") from None


def _yaml_names(text: str) -> dict[int, str]:
    document = yaml.load(text, yaml.BaseLoader)  # all is text, so that a class `no` is not False
    listed = document.get("names") if isinstance(document, dict) else None
    listed = {str(key): name for key, name in enumerate(listed)} if isinstance(listed, list) else listed
    if not isinstance(listed, dict) or not all(isinstance(name, str) for name in listed.values()):
        raise ValueError("it has no list of class `names`")
    return {int(whole_number(key, ".")): name for key, name in listed.items()}
