"""Decoding folders of images."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from mpt_torch.io.video.damage import HINT, ReadLog
from mpt_torch.io.video.frames import IMAGE_SUFFIXES, Footage, Frame, Span, check_size, fit_into, too_large
from mpt_torch.system.listing import children

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM")  # none of them starts another program


def list_pictures(folder: Path) -> list[Path]:
    """The frames of a folder, in natural order."""
    if not (files := [file for file in children(folder, IMAGE_SUFFIXES) if not file.is_dir()]):
        raise ValueError(f"{folder} holds no images")
    return files


def probe_pictures(folder: Path, skip_damaged: bool) -> Footage:
    """The number of images, and the size of the first."""
    files = list_pictures(folder)
    height, width, _ = _to_rgb(_first_sound(files, skip_damaged)[1]).shape
    return Footage(None, len(files), (height, width))


def decode_pictures(
    folder: Path, stride: int, start: int, frame_rate: float, span: Span, skip_damaged: bool, log: ReadLog
) -> Iterator[Frame]:
    """Those of frames 1, 1 + stride, ... that are within `span` and not before `start`."""
    files = list_pictures(folder)
    first_file, first = _first_sound(files, skip_damaged)
    size, white, warned = (first.height, first.width), _white_level(first), False
    for index in range(start - 1, len(files)):
        if span.is_over(time := index / frame_rate):
            return
        log.last_number, log.last_time = index + 1, time
        if index % stride or span.is_ahead(time):
            continue
        if (picture := first if files[index] == first_file else _load_or_skip(files[index], skip_damaged)) is None:
            log.lose(index + 1, index + 1, time, time + 1 / frame_rate)
            continue
        if picture.size != first.size and not warned:
            warnings.warn(f"{files[index]} differs in size from {first_file.name}, and is scaled to fit", stacklevel=2)
            warned = True
        image = _to_rgb(picture, white if picture.mode == first.mode else None)
        yield Frame(index + 1, time, fit_into(image, size))


def _first_sound(files: list[Path], skip_damaged: bool) -> tuple[Path, Image.Image]:
    for file in files:
        if (picture := _load_or_skip(file, skip_damaged)) is not None:
            return file, picture
    raise ValueError(f"{files[0].parent} holds no image that can be decoded")


def _load_or_skip(file: Path, skip_damaged: bool) -> Image.Image | None:
    try:
        return _load(file)
    except _DamagedImageError as error:
        if skip_damaged:
            return None
        raise ValueError(f"{error}; {HINT}") from None


class _DamagedImageError(ValueError):
    """Unlike an image that is too large or may not be read, this one can be left out."""


def _load(file: Path) -> Image.Image:
    """Decoded and upright."""
    try:
        picture = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise too_large(file) from None
    except (Image.UnidentifiedImageError, SyntaxError, ValueError):
        raise _DamagedImageError(f"{file} is damaged or is no image") from None
    except OSError as error:
        if error.errno is None:  # Pillow's own, for a header that is cut short
            raise _DamagedImageError(f"{file} is damaged: {error}") from None
        raise ValueError(f"{file} cannot be read: {error.strerror}") from None
    with picture:
        check_size(file, picture.height, picture.width)
        try:
            return ImageOps.exif_transpose(picture)
        except (OSError, SyntaxError, ValueError) as error:
            raise _DamagedImageError(f"{file} is damaged: {error}") from None


def _is_deep(picture: Image.Image) -> bool:
    """Grey of more than 8 bits, which Pillow would clip rather than scale."""
    return picture.mode.startswith(("I", "F"))


def _white_level(picture: Image.Image) -> float:
    """Cameras store 10, 12 or 14 bits in 16, so white is the least of those ranges that holds the picture."""
    if not _is_deep(picture):
        return 255
    peak = np.nan_to_num(np.asarray(picture)).max()
    if picture.mode == "F" and 0 < peak <= 1:
        return 1
    return next((2**bits - 1 for bits in (8, 10, 12, 14) if 0 < peak < 2**bits), 2**16 - 1)


def _to_rgb(picture: Image.Image, white: float | None = None) -> np.ndarray:
    if _is_deep(picture):
        # A dark first frame must not make the bright ones after it clip.
        levels = np.nan_to_num(np.asarray(picture, np.float32)) * (255 / max(white or 0, _white_level(picture)))
        picture = Image.fromarray(levels.clip(0, 255).round().astype(np.uint8))
    elif picture.mode == "P":
        picture = picture.convert("RGBA")  # straight to RGB, a palette with transparency gives a warning
    return np.array(picture if picture.mode == "RGB" else picture.convert("RGB"))
