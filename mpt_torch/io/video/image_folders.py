"""Decoding folders of images."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from mpt_torch.io.video.frames import IMAGE_SUFFIXES, Footage, Frame, check_size, fit_into, too_large
from mpt_torch.system.listing import children

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM")  # none of them starts another program


def list_pictures(folder: Path) -> list[Path]:
    """The frames of a folder, in natural order."""
    if not (files := [file for file in children(folder, IMAGE_SUFFIXES) if not file.is_dir()]):
        raise ValueError(f"{folder} holds no images")
    return files


def probe_pictures(folder: Path) -> Footage:
    """The number of images, and the size of the first."""
    files = list_pictures(folder)
    height, width, _ = _to_rgb(_load(files[0])).shape
    return Footage(None, len(files), (height, width))


def decode_pictures(folder: Path, stride: int, start: int, frame_rate: float) -> Iterator[Frame]:
    """Those of frames 1, 1 + stride, ... that are not before `start`."""
    files = list_pictures(folder)
    first = _load(files[0])
    size, white, warned = (first.height, first.width), _white_level(first), False
    for index in range(start - 1 + (1 - start) % stride, len(files), stride):
        picture = _load(files[index]) if index else first
        if picture.size != first.size and not warned:
            warnings.warn(f"{files[index]} differs in size from {files[0].name}, and is scaled to fit", stacklevel=2)
            warned = True
        image = _to_rgb(picture, white if picture.mode == first.mode else None)
        yield Frame(index + 1, index / frame_rate, fit_into(image, size))


def _load(file: Path) -> Image.Image:
    """Decoded and upright."""
    try:
        picture = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise too_large(file) from None
    except (Image.UnidentifiedImageError, SyntaxError, ValueError):
        raise ValueError(f"{file} is damaged or is no image") from None
    except OSError as error:
        raise ValueError(f"{file} cannot be read: {error.strerror or error}") from None
    with picture:
        check_size(file, picture.height, picture.width)
        try:
            return ImageOps.exif_transpose(picture)
        except (OSError, SyntaxError, ValueError) as error:
            raise ValueError(f"{file} is damaged: {error}") from None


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
