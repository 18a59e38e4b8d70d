"""Telling sources from the other things that lie in a folder of them."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from mpt_torch.io.tables.column_order import OUR_ROW
from mpt_torch.io.tables.columns import named_columns
from mpt_torch.io.tables.dialect import readings
from mpt_torch.io.tables.mot import has_class_names
from mpt_torch.io.tables.reading import open_table
from mpt_torch.io.tables.results import FIELDS, NAME_FIELD

STRAY_FOLDERS = {"thumbnails", "thumbnail", "thumbs", "thmbnl", "@eadir", "__macosx", "$recycle.bin", "lost+found"}
_STRAY_TABLES = {"cmc", "gt"}

Kind = Literal["stray", "empty", "detections", "numbered", "result"]


def table_kind(path: Path) -> Kind:
    """`numbered` rows have ids, and a `result` is laid out as ours are; either may still be meant as detections."""
    try:
        table = open_table(path)
    except (ValueError, OSError):
        return "detections"  # reading it will say what is wrong
    if path.stem.lower() in _STRAY_TABLES:
        return "stray"
    row = table.layout.first_row
    if any(tuple(cells) in (FIELDS, (*FIELDS, NAME_FIELD)) for cells in table.headings) or OUR_ROW.fullmatch(
        ",".join(row)
    ):
        return "result"
    if not table.headings and not table.width:
        return "empty"
    if any(len(found := named_columns(cells)) >= 4 and found.keys() & {"left", "centre x"} for cells in table.headings):
        return "detections"
    if sum(bool(readings(cell)) for cell in row) < 6 and table.width < 7:
        return "stray"
    if table.headings and not re.fullmatch(r"\d+([.,]0*(e\+\d+)?)?", row[table.layout.margin]):
        return "stray"  # an index or a sensor's log: other names, and no frame number
    return "numbered" if row[1].isdigit() else "detections"


def names_its_classes(detections: Path) -> bool:
    """Whether stored detections may have class names of their own, so that `car` need not be COCO's number."""
    if detections.is_dir() or detections.suffix.lower() == ".json":
        return True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return has_class_names(detections)
    except (ValueError, OSError):
        return False  # reading it will say what is wrong


def are_frames(images: Sequence[Path], names: set[str]) -> bool:
    """Whether `images` are footage: several, numbered, and not previews named after the sources `names`."""
    stems = (re.split(r"\.|[-_ ](?:thumb|poster|preview)", image.name.casefold())[0] for image in images)
    own = [image for image, stem in zip(images, stems, strict=True) if stem not in names]
    return sum(bool(re.search(r"\d", image.stem)) for image in own) > max(1, len(images) / 2)


def is_render(path: Path) -> bool:
    """Whether a video was drawn by us."""
    import av

    from mpt_torch.io.video.encoding import COMMENT

    try:
        with av.open(str(path), metadata_errors="ignore") as container:
            return container.metadata.get("comment") == COMMENT
    except (av.FFmpegError, OSError):
        return False
