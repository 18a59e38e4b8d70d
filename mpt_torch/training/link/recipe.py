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
from mpt_torch.offline.link.network import Judge, Linker
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.link.cases import Cases, cases_of
from mpt_torch.training.link.videos import Video, invented, simulated, tracked, varied

_INVENTED = 16  # scenes, times the square of the copies: few for a quick fine-tuning, and many for a whole training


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


def training_cases(
    sequences: Sequence[Labelled], settings: Settings, copies: int, seed: int, network: Linker | None
) -> list[dict[str, Cases]]:
    """Two groups for `CaseDataset`: from the stored detections as they are and varied, and from simulated ones."""
    real = [own for own in sequences if len(own.clip.rows)]
    return [
        cases_of(tracked(real, settings) + varied(real, settings, 2 * copies, seed), network),
        cases_of(simulated(sequences, settings, copies, seed), network),
    ]


def invented_cases(settings: Settings, copies: int, seed: int, network: Linker | None) -> dict[str, Cases]:
    """A group from invented scenes, which keep a network from forgetting what its labelled footage lacks."""
    return cases_of(invented(_INVENTED * copies**2, settings, seed), network)


def scoring_videos(sequences: Sequence[Labelled], settings: Settings, seed: int) -> list[Video]:
    """The stored detections, or if there are none, simulated ones."""
    real = [own for own in sequences if len(own.clip.rows)]
    return tracked(real, settings) if real else simulated(sequences, settings, 1, seed)


def score(videos: Sequence[Video], network: Linker) -> float:
    """The HOTA after `link` with this network."""
    counts = []
    for video in videos:
        rows = link(video.rows, video.settings, video.evidence, Judge(network))
        counts.append(video.truth.count(inside_frame(rows, video.evidence.detections, video.settings)))
    return float(hota(np.sum(counts, 0)))
