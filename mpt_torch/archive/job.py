"""What a job is to do, and what that means for each source."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.streams.options import TrackOptions, chosen_options

SEQUENCE = "sequence"  # the format of `mpt detect`


class Needs(NamedTuple):
    """What has to be found in a source's frames."""

    detections: bool
    embeddings: bool
    warps: bool


@dataclass(frozen=True)
class Job(TrackOptions):
    """The options of `mpt track` or `mpt detect`. A cluster's workers get a copy, so its paths are absolute."""

    checkpoint_every: float = 10.0  # seconds
    detections: Path | None = None  # stored ones, to pair with the videos

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format not in (*SUFFIXES, SEQUENCE):
            raise ValueError(f"unknown format {self.format!r}; it is one of {', '.join(SUFFIXES)}")
        if self.detections and self.networks.names_detector:
            raise ValueError("give --detections or a detector, not both")

    def recipe(self) -> dict[str, Any]:
        """What shapes results beside the settings, for a digest: `Networks.recipe`, and these options where set."""
        own = {"skip_damaged": self.skip_damaged, "start": self.start, "end": self.end}
        own["fixed_stride"] = self.fixed_stride and self.networks.profile != "balanced"
        return self.networks.recipe() | {name: value for name, value in own.items() if value}

    @property
    def tracks(self) -> bool:
        """False where the job only stores what it saw."""
        return self.format != SEQUENCE

    @property
    def post(self) -> list[str]:
        """The post-processing steps."""
        return parse_post(self.config.settings.post) if self.tracks else []

    @property
    def keeps_embeddings(self) -> bool:
        """Whether a video's embeddings are still needed once it has been tracked."""
        return not self.tracks or "link" in self.post

    def targets(self, source: Source) -> list[Path]:
        """The source's result, then its drawn video if there is to be one."""
        suffixes = [SUFFIXES[self.format], *[".mp4"] * self.render] if self.tracks else [""]
        return [self.output / f"{source.name}{suffix}" for suffix in suffixes]

    def needs(self, source: Source) -> Needs:
        """What is stored is used, unless an option names a way to find it anew."""
        networks = self.networks
        detections = source.detections is None or networks.names_detector
        unembedded = detections or networks.names_embedder or (source.paired and source.embeddings is None)
        embeddings = networks.uses_appearance(self.config.settings) and unembedded
        # A folder from `mpt detect` has all the motion that was wanted, though it remembers its video.
        unknown_motion = not source.warps and source.frames is not None and (detections or not source.remembers_video)
        return Needs(detections, embeddings, unknown_motion if networks.cmc == "auto" else networks.cmc != "none")

    def decodes(self, source: Source) -> bool:
        """Whether the source's frames are read."""
        return any(self.needs(source)) or source.paired or (not self.tracks and source.frames is not None)


def job_of(output: Path, options: Mapping[str, Any], lasting: bool = True) -> Job:
    """From the options of `mpt track` as users give them, by their names. See `chosen_options`."""
    rest = {name: value for name, value in options.items() if value is not None}
    plain: list[str] = ["format", "render", "batch", "checkpoint_every"]
    own = {name: rest.pop(name) for name in plain if name in rest}
    if "detections" in rest:
        own["detections"] = Path(rest.pop("detections")).expanduser().absolute()
    return Job(output=output, **own, **chosen_options(rest, lasting))


@dataclass(frozen=True)
class Task:
    """A source, as it was when the job began."""

    source: Source
    recipe: str  # a digest of the options that shape its result
    inputs: str  # and of its files
    weight: int  # their bytes, as a measure of the work
