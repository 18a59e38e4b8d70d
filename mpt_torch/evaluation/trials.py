"""Many settings on many labelled sequences, tracked as one batch and scored."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpt_torch.batch.buckets import compiling_pays
from mpt_torch.batch.clips import Clip, Plan, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.evaluation.hota import Truth, load_truths
from mpt_torch.evaluation.truth import Named, find_truths
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.io.tables import mot
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.time_steps import intervals_of

_MEMORY = 1 << 30  # bytes for the streams that are tracked at once
_ROW_BYTES = 160


@dataclass
class Labelled:
    """A sequence with its ground truth. Those of one `scene` are the same footage, seen by different detectors."""

    clip: Clip
    truth: Truth
    scene: str


def load_labelled(
    paths: Sequence[Path],
    config: Config,
    stride: int = 1,
    *,
    truth_root: Path | None = None,
    benchmark: str | None = None,
    embeddings: bool = True,
    warps: bool = True,
) -> list[Labelled]:
    """The sources in `paths`, with `gt/gt.txt` from their own folder or from the one of their name in `truth_root`."""
    truths = find_truths(truth_root) if truth_root else {}
    clips, files, detections, unlabelled = [], {}, {}, []
    for source in find_sources(paths):
        if not (file := truths.get(source.name, source.path / "gt/gt.txt")).is_file():
            unlabelled.append(source.name)
            continue
        clip, names = _stored(
            source, config, stride, embeddings and config.settings.appearance_distance != "none", warps
        )
        clips.append(clip)
        files[source.name], detections[source.name] = file, Named(clip.rows, names)
    if not clips:
        raise ValueError("no source has ground truth: put gt/gt.txt in each sequence folder, or give --truth")
    if unlabelled:
        warnings.warn(f"left out, for lack of ground truth: {', '.join(unlabelled)}", stacklevel=2)
    scored = load_truths(files, detections, benchmark, stride)
    scenes = {name: hashlib.sha256(mot.read_tracks(file).tobytes()).hexdigest() for name, file in files.items()}
    return [Labelled(clip, scored[clip.name], scenes[clip.name]) for clip in clips]


def _stored(source: Source, config: Config, stride: int, embeddings: bool, warps: bool) -> tuple[Clip, dict[int, str]]:
    """The source's detections, and the names of their classes."""
    if source.error or source.detections is None:
        raise ValueError(source.error or f"{source.path} has no stored detections; make them with `mpt detect`")
    if stride % source.stride:
        raise ValueError(f"{source.path} was detected with stride {source.stride}; give a multiple of it as --stride")
    stored = StoredDetections(source)
    rows = stored.whole()
    clip = Clip(rows, settings=config.changes_for(source.name, source.frame_rate, source.size), name=source.name)
    if embeddings and source.embeddings:
        clip.embeddings = mot.read_embeddings(source.embeddings, len(rows))
    if warps and source.warps:
        clip.warps = mot.read_warps(source.warps)
        if source.length and len(clip.warps) > max(source.length, rows[:, 0].max(initial=0) + 1):
            raise ValueError(f"{source.warps} has {len(clip.warps)} warps for {source.length} frames")
    if source.times and source.frame_rate:
        clip.intervals = np.append(1, intervals_of(mot.read_times(source.times), source.frame_rate))
    return clip, stored.class_names


@dataclass
class Trials:
    """Scores changes to the numeric `settings` on `sequences`. The other fields are as for `track_videos`."""

    sequences: Sequence[Labelled]
    settings: Settings
    stride: int = 1
    device: str = "cpu"
    compile: bool | None = None

    def plans(self, changes: Mapping[str, float]) -> list[Plan]:
        """A plan for each sequence. What a sequence sets for itself stays."""
        clips = (replace(own.clip, settings={**changes, **own.clip.settings}) for own in self.sequences)
        return [plan_clip(clip, self.settings, self.stride) for clip in clips]

    def expect(self, candidates: int) -> None:
        """Compile if that pays over so many candidates, though it would not for one batch of them."""
        if self.compile is None and compiling_pays(self.plans({}) * candidates, None, self.device.split(":")[0]):
            self.compile = True

    def count(self, candidates: Sequence[Mapping[str, float]]) -> np.ndarray:
        """`[candidates, sequences, 3, 19]`, for `hota`."""
        clips, post = [own.clip for own in self.sequences], parse_post(self.settings.post)
        width = max(0 if clip.embeddings is None else clip.embeddings.shape[1] for clip in clips)
        at_once = max(_MEMORY // max(sum(len(clip.rows) for clip in clips) * (_ROW_BYTES + 4 * width), 1), 1)
        counts = []
        for start in range(0, len(candidates), at_once):
            plans = [plan for changes in candidates[start : start + at_once] for plan in self.plans(changes)]
            results = run_plans(plans, compile=self.compile, device=self.device)
            for index, (plan, tracked) in enumerate(zip(plans, results, strict=True)):
                tracks = finish(plan, tracked, post, self.stride).numpy()
                counts.append(self.sequences[index % len(clips)].truth.count(tracks))
        return np.reshape(counts, (len(candidates), len(clips), 3, -1))
