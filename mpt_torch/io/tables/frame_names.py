"""Which frame of which video the name of an image means, in YOLO labels and COCO JSON."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

ANY = ""  # among a `Subject`'s names: images that name no video are its own
_GENERIC = {"", "f", "frame", "frames", "im", "image", "img"}
_SUFFIX = re.compile(
    r"(_(jpe?g|png)\.rf\.\w+)?\.(jpe?g|png|bmp|tiff?|webp|txt)$", re.IGNORECASE
)  # Roboflow adds a hash
_VIDEO_TAIL = re.compile(r"([._](mp4|avi|mov|mkv))?([-_ .#]+(frame|img|image))?[-_ .#=]*$")


class Subject(NamedTuple):
    """The video whose detections are wanted."""

    names: tuple[str, ...] = (ANY,)  # that it may go by, in lower case
    images: Sequence[str] = ()  # the stems of its frames in order, if it is a folder of images


class Labels(NamedTuple):
    """Detections that are stored image by image."""

    rows: np.ndarray  # [rows, 7] frame, x1, y1, x2, y2, score, class
    first_frame: int  # the number that the video's first frame has: 0 or 1
    class_names: dict[int, str]
    size: tuple[float, float] | None  # height and width of the images that the boxes are in, if known
    ids: np.ndarray | None = None  # [rows] of the boxes' tracks, and -1 for none


class ImageName(NamedTuple):
    """`day/cam_12.jpg` is number 12 of the video `cam`, in the folders `("day",)`."""

    folders: tuple[str, ...]
    stem: str
    video: str  # in lower case; empty if it is only a word such as `frame`
    number: int | None


def parse_name(name: str) -> ImageName:
    """The parts of an image's path, or of its label file's."""
    *folders, file = name.replace("\\", "/").split("/")
    stem = _SUFFIX.sub("", file)
    prefix = stem.rstrip("0123456789")
    video = _VIDEO_TAIL.sub("", prefix[-255:].casefold(), count=1)
    number = int(stem[len(prefix) :]) if 0 < len(stem) - len(prefix) < 16 else None
    return ImageName(tuple(map(str.casefold, folders)), stem, ANY if video in _GENERIC else video, number)


def places_among(images: Sequence[str], names: Sequence[ImageName]) -> list[int | None]:
    """The frame, from 1, of each name among the stems `images`. `7` finds `000007` too."""
    places: dict[str, int] = {}
    for place, stem in enumerate(images, 1):
        places.setdefault(stem.lstrip("0"), place)
    return [places.get(name.stem.lstrip("0")) for name in names]


def own_images(names: Sequence[ImageName], subject: Subject, path: Path, strict: bool) -> list[int]:
    """The indices of the `names` in `path` that are frames of `subject`.

    With `strict`, frames that are named after another video are refused even if there are no others.
    """
    videos: dict[tuple[str, ...], list[int]] = defaultdict(list)
    places = places_among(subject.images, names)
    among_images = any(places)
    for index, (name, place) in enumerate(zip(names, places, strict=True)):
        if place or not among_images:
            videos[(*name.folders, name.video if name.number is not None and not place else ANY)].append(index)
    return choose_video(videos, subject, path, strict and not among_images)


def choose_video(videos: Mapping[tuple[str, ...], list[int]], subject: Subject, path: Path, strict: bool) -> list[int]:
    """The entry of `videos` whose key has a name of `subject` among its parts, or else the only one."""
    for name in filter(None, subject.names):
        if len(named := [key for key in videos if name in key]) == 1:
            return videos[named[0]]
    if not videos:
        return []
    key = next(iter(videos))
    if len(videos) == 1 and ANY in subject.names and not (strict and key[-1]):
        return videos[key]
    shown = ", ".join(repr("/".join(filter(None, key))[-60:]) for key in list(videos)[:4])
    wanted = next(filter(None, subject.names), None)
    raise ValueError(
        f"{path} holds frames of {shown}{', ...' * (len(videos) > 4)}, "
        + (f"and not of {wanted!r} alone; name them <video>_<frame>" if wanted else "so give it with --detections")
    )
