"""What a job is to do, and what that means for each source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.sites.site_file import Camera, Site, read_site
from mpt_torch.streams.options import TrackOptions


class Needs(NamedTuple):
    """What has to be found in a source's frames."""

    detections: bool
    embeddings: bool
    warps: bool


@dataclass(frozen=True)
class Job(TrackOptions):
    """The options of `mpt track` or `mpt detect`. A cluster's workers get a copy, so its paths are absolute."""

    tracks: bool = True  # false for `mpt detect`, which only stores what it saw
    site_file: Site = field(default_factory=Site)  # the content of `site`

    def camera(self, source: Source) -> Camera:
        """Give what the site file says of a source."""
        return self.site_file.camera(source.name)

    def shares_ids(self, source: Source) -> bool:
        """Tell whether the source is to get the ids of its site."""
        return self.site_file.shared_ids and self.camera(source).ground is not None

    @classmethod
    def with_site(cls, given: Mapping[str, Any], output: Path, lasting: bool = True, **defaults: Any) -> Self:
        """Read the options as `of` does. Those `given` overrule the site file's, and those the `defaults`."""
        site = Site() if given.get("site") is None else read_site(given["site"])
        return replace(cls.of(defaults | site.options(given) | {"site": site.path}, output, lasting), site_file=site)

    @property
    def post(self) -> list[str]:
        """The post-processing steps."""
        return parse_post(self.config.settings.post) if self.tracks else []

    @property
    def keeps_embeddings(self) -> bool:
        """Whether a video's embeddings are still needed once it has been tracked."""
        return not self.tracks or "link" in self.post

    def targets(self, source: Source) -> list[Path]:
        """List the source's result, then its drawn video if there is to be one."""
        suffixes = [SUFFIXES[self.format], *[".mp4"] * self.render] if self.tracks else [""]
        return [self.output / f"{source.name}{suffix}" for suffix in suffixes]

    def needs(self, source: Source) -> Needs:
        """Decide what must be found in the frames. What is stored is used, unless an option asks for it anew."""
        networks = self.networks
        detections = source.detections is None or networks.names_detector
        unembedded = detections or networks.names_embedder or (source.paired and source.embeddings is None)
        embeddings = networks.uses_appearance(self.config.settings) and unembedded
        # A folder from `mpt detect` has all the motion that was wanted, though it remembers its video.
        unknown_motion = not source.warps and source.frames is not None and (detections or not source.remembers_video)
        return Needs(detections, embeddings, unknown_motion if networks.cmc == "auto" else networks.cmc != "none")

    def decodes(self, source: Source) -> bool:
        """Tell whether the source's frames are read."""
        return any(self.needs(source)) or source.paired or (not self.tracks and source.frames is not None)


class Request(NamedTuple):
    """Digests of what a job's user asked for. A result that was recorded under any of them is finished."""

    asked: str  # the options, the preset's name and the settings that were named
    resolved: str  # the same with the value of every setting, so that another way to say it changes nothing
    earlier: dict[str, list[str]]  # those that version 0.1.0 would have recorded, by its commit


@dataclass(frozen=True)
class Task:
    """A source, as it was when the job began."""

    source: Source
    request: Request
    inputs: str  # a digest of its files
    weight: int  # their bytes, as a measure of the work
