"""COCO's JSON: a list of results, or annotations with their images and categories."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.io.tables.columns import named_columns
from mpt_torch.io.tables.dialect import number, whole_number
from mpt_torch.io.tables.frame_names import Labels, Subject, choose_video, own_images, parse_name, places_among
from mpt_torch.io.tables.reading import first_object, read_json
from mpt_torch.io.tables.vocabulary import Vocabulary, checked_name
from mpt_torch.system.text import open_text

# The ids of COCO's 80 classes, in order. The other eleven up to 90 were never labelled.
CATEGORY_IDS = tuple(own for own in range(1, 91) if own not in (12, 26, 29, 30, 45, 66, 68, 69, 71, 83))
_FRAME_KEYS = ("frame_id", "frame_index", "frame")

Record = dict[str, Any]


def is_json_table(path: Path) -> bool:
    """Whether a JSON file is a list of objects with a key for each coordinate, as supervision writes it."""
    first = first_object(path)
    return "bbox" not in first and bool(named_columns(list(first)).keys() & {"left", "centre x"})


def is_coco(path: Path) -> bool:
    """Whether a JSON file begins as COCO's do, or as a table of boxes."""
    try:
        if is_json_table(path):
            return True
        with open_text(path) as file:
            head = file.read(1 << 16)
    except OSError:
        return False
    return any(f'"{key}"' in head for key in ("image_id", "annotations", "file_name", "supercategory"))


def read_coco(path: Path, subject: Subject) -> Labels:
    """The boxes of one video. Crowds are left out, since they are no objects."""
    document = _load(path)
    boxes = _records(document, "annotations", path)
    images = _images(document, boxes, path)
    own = _own(images, _records(document, "videos", path), subject, path)
    frames = dict(zip((_key(image["id"]) for image in own), _frames(own, subject, path), strict=True))
    classes, names, rows = Vocabulary(path, {"person": 0}), _categories(document, path), []
    for place, box in enumerate(boxes, 1):
        with _naming(path, f"box {place}"):
            if (image := _key(box["image_id"])) not in images:
                raise ValueError(f"its image_id {image[:40]} is not among the images")
            if image in frames and box.get("iscrowd") not in (1, "1"):
                label = classes.number(_key(box.get("category_id", box.get("category_name", 0))))
                if isinstance(name := box.get("category_name"), str) and label not in names:
                    names[label] = checked_name(name, path)
                rows.append([frames[image], *_extent(box), _score(box), label])
    return Labels(np.array(rows).reshape(-1, 7), min([1, *frames.values()]), classes.names | names, _size(own, path))


@contextmanager
def _naming(path: Path, place: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path}, {place}: it has no {error}") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}, {place}: {error}") from None


def _load(path: Path) -> Record:
    document = read_json(path)
    if isinstance(document, list):
        return {"annotations": document}
    if not isinstance(document, dict) or "annotations" not in document:
        raise ValueError(f"{path} is not COCO's JSON: neither a list of results, nor an object with `annotations`")
    return document


def _records(document: Record, key: str, path: Path) -> list[Record]:
    records = document.get(key) or []
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise ValueError(f"{path} is not COCO's JSON: its {key} are not a list of objects")
    return records


def _key(value: Any) -> str:
    """An id, which may be saved as 7, 7.0 or "7"."""
    if not isinstance(value, str | int | float):
        raise ValueError(f"an id must be a number or a name, not {json.dumps(value)[:40]}")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _number(value: Any) -> float:
    if isinstance(value, str):
        return number(value.strip(), None if "," in value else ".")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{json.dumps(value)[:40]} is not a number")
    return float(value)


def _extent(box: Record) -> list[float]:
    """Give the corners of an annotation's box, or else of the box round its outline, mask or keypoints."""
    outline, keypoints = box.get("segmentation"), box.get("keypoints")
    if box.get("bbox") not in (None, [], [0, 0, 0, 0]) or not (outline or keypoints):
        return _corners(box["bbox"])
    try:
        if isinstance(outline, dict):
            points = _mask_corners(outline["counts"], int(outline["size"][0]))
        elif outline:
            parts = outline if isinstance(outline[0], list) else [outline]
            points = np.array([_number(value) for part in parts for value in part]).reshape(-1, 2)
        else:
            points = np.array(keypoints, float).reshape(-1, 3)
            points = points[points[:, 2] > 0, :2]
    except (TypeError, IndexError, ValueError):
        raise ValueError("it has no bbox, and neither polygons, a mask nor keypoints that can be read") from None
    return [*points.min(0), *points.max(0)] if len(points) else [0.0] * 4


def _mask_corners(counts: str | list[int], height: int) -> np.ndarray:
    """`[N, 2]` points that span a mask, from the lengths of its runs of 0 and 1, which go column by column."""
    if height < 1:
        raise ValueError
    ends = np.cumsum(_unpacked(counts) if isinstance(counts, str) else counts, dtype=np.int64)
    runs = ends[: len(ends) // 2 * 2].reshape(-1, 2)
    runs = runs[runs[:, 1] > runs[:, 0]]
    (left, top), (right, bottom) = np.divmod(runs[:, 0], height), np.divmod(runs[:, 1] - 1, height)
    wraps = right > left
    return np.column_stack([left, top * ~wraps, right + 1, np.where(wraps, height, bottom + 1)]).reshape(-1, 2)


def _unpacked(text: str) -> list[int]:
    """Each letter has five bits of a signed number, which from the fourth on is a change from the last but one."""
    counts: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            counts.append(value - ((code & 16) << shift - 4) + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts


def _corners(box: Any) -> list[float]:
    if not isinstance(box, list) or len(box) != 4:
        raise ValueError("its bbox is not the four numbers left, top, width, height")
    left, top, width, height = map(_number, box)
    return [left, top, left + width, top + height]


def _score(box: Record) -> float:
    holders = (box, box["attributes"]) if isinstance(box.get("attributes"), dict) else (box,)  # as CVAT exports
    scores = (holder.get(key) for holder in holders for key in ("score", "confidence", "conf"))
    return next((_number(score) for score in scores if score is not None), 1.0)


def _categories(document: Record, path: Path) -> dict[int, str]:
    names = {}
    for place, category in enumerate(_records(document, "categories", path), 1):
        with _naming(path, f"category {place}"):
            if category.get("name") not in (None, ""):
                names[int(whole_number(_key(category["id"]), "."))] = checked_name(_key(category["name"]), path)
    return names


def _images(document: Record, boxes: list[Record], path: Path) -> dict[str, Record]:
    """By id. Results list none, so there each box tells of its own."""
    images: dict[str, Record] = {}
    listed = _records(document, "images", path)
    for place, record in enumerate(listed or boxes, 1):
        with _naming(path, f"{'image' if listed else 'box'} {place}"):
            key = _key(record["id" if listed else "image_id"])
            if listed and key in images:
                raise ValueError(f"another image has the id {key[:40]} too")
            if key not in images:
                told = record if listed else {own: record.get(own) for own in ("file_name", "video_id", *_FRAME_KEYS)}
                images[key] = told | {"id": key, "file_name": str(record.get("file_name") or key)}
    return images


def _own(images: dict[str, Record], videos: list[Record], subject: Subject, path: Path) -> list[Record]:
    """The images of `subject`, where a file has several videos."""
    listed = list(images.values())
    if not listed or any(image.get("video_id") is None for image in listed):
        names = [parse_name(image["file_name"]) for image in listed]
        return [listed[index] for index in own_images(names, subject, path, strict=False)]
    titles = {str(video.get("id")): str(video.get("name") or video.get("file_name") or "") for video in videos}
    groups = defaultdict(list)
    for index, image in enumerate(listed):
        title = Path(titles.get(str(image["video_id"]), "").casefold())
        folders = parse_name(image["file_name"]).folders
        groups[tuple(dict.fromkeys([str(image["video_id"]), *folders, title.stem, title.name]))].append(index)
    return [listed[index] for index in choose_video(groups, subject, path, strict=False)]


def _frames(images: Sequence[Record], subject: Subject, path: Path) -> list[int]:
    """By the first way that gives each image a frame of its own: its place, its frame_id, its name or its id."""
    names = [parse_name(image["file_name"]) for image in images]
    stated = [[_whole(image.get(key)) for image in images] for key in _FRAME_KEYS]
    named, ids = [name.number for name in names], [_whole(image["id"]) for image in images]
    if all(own is not None and own + 1 == other for own, other in zip(named, ids, strict=True)):
        named = ids  # CVAT's frame_000000 has the id 1
    for frames in (places_among(subject.images, names), *stated, named, ids):
        if len(distinct := {frame: None for frame in frames if frame is not None}) == len(images):
            return list(distinct)
    raise ValueError(f"{path}: neither the names nor the ids of its images are frame numbers")


def _whole(value: Any) -> int | None:
    text = _key(value) if isinstance(value, str | int | float) else ""
    return int(text) if text.isascii() and text.isdecimal() and len(text) < 16 else None


def _size(images: Sequence[Record], path: Path) -> tuple[float, float] | None:
    with _naming(path, "the size of an image"):
        sizes = {(_number(image.get("height") or 0), _number(image.get("width") or 0)) for image in images}
    size = sizes.pop() if len(sizes) == 1 else (0, 0)
    return size if all(0 < side < np.inf for side in size) else None
