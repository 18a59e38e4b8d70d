"""From folders of labelled sequences to what the network of `link` learns from and is scored on."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpt_torch.batch.clips import Clip
from mpt_torch.evaluation.hota import Truth, hota
from mpt_torch.evaluation.trials import Labelled, load_labelled
from mpt_torch.evaluation.truth import find_truths, read_truth
from mpt_torch.io.sources.seqinfo import SequenceInfo, read_seqinfo
from mpt_torch.offline.evidence import inside_frame
from mpt_torch.offline.link import link
from mpt_torch.offline.link.judge import Judge
from mpt_torch.offline.link.network import Linker
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.link.videos import Video, at_lower_rates, simulated, tracked


def sequences_in(folder: Path, config: Config) -> list[Labelled]:
    """The labelled sequences in `folder`. Those without stored detections have an empty clip."""
    sequences = []
    for name, file in find_truths(folder).items():
        own = file.parents[1]
        about = read_seqinfo(own / "seqinfo.ini") if (own / "seqinfo.ini").is_file() else SequenceInfo()
        if any((own / "det").glob("det.*")):
            sequences += load_labelled([own], config, about.stride)
        else:
            clip = Clip(np.zeros((0, 6)), settings=config.changes_for(name, about.frame_rate), name=name)
            sequences.append(Labelled(clip, Truth(name, read_truth(file).rows), name))
    return sequences


def training_videos(sequences: Sequence[Labelled], settings: Settings, copies: int, seed: int) -> list[list[Video]]:
    """Two groups: the stored detections at their own and at lower rates, and simulated ones."""
    real = [own for own in sequences if len(own.clip.rows)]
    return [tracked(real, settings) + at_lower_rates(real, settings), simulated(sequences, settings, copies, seed)]


def scoring_videos(sequences: Sequence[Labelled], settings: Settings, seed: int) -> list[Video]:
    """The stored detections, or if there are none, simulated ones."""
    real = [own for own in sequences if len(own.clip.rows)]
    return tracked(real, settings) if real else simulated(sequences, settings, 1, seed)


def score(videos: Sequence[Video], network: Linker | None) -> float:
    """The HOTA after `link` with this network, or with its rules alone."""
    counts = []
    for video in videos:
        rows = link(video.rows, video.settings, video.evidence, Judge(network))
        counts.append(video.truth.count(inside_frame(rows, video.evidence.detections, video.settings)))
    return float(hota(np.sum(counts, 0)))
