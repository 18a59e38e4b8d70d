"""Labelled clips with a picture of each detection."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from mpt_torch.io.video.decoding import read_frames
from mpt_torch.training.clips import ClipDataset, LabelledClip
from mpt_torch.vision.embedder import CROP_SIZE, crop_boxes
from mpt_torch.vision.images import standardise

CroppedClip = tuple[LabelledClip, Tensor, Tensor]
"""A clip, the `[T, M]` mask of the detections with a crop, and those crops, `[K, 3, 256, 128]` uint8."""


class CropDataset(Dataset):
    """The clips of `clips`, with crops that are mirrored at random by torch's generator.

    The videos are decoded once, and the crops kept in memory as JPEG.
    """

    def __init__(self, clips: ClipDataset) -> None:
        if missing := [str(source.path) for source in clips.sources if source.frames is None]:
            raise FileNotFoundError(f"re-identification learns from pixels, and {missing[0]} has no video or images")
        self.clips = clips
        self.crops = [_encoded_crops(clips, sequence) for sequence in range(len(clips.sources))]
        if not any(self.crops):
            raise ValueError(f"no detection has a score above high_score, {clips.settings.high_score:g}")

    def __len__(self) -> int:
        return len(self.clips)

    def __getitem__(self, index: int) -> CroppedClip:
        clip = self.clips[index]
        stored, rows = self.crops[int(clip.sequence)], clip.rows.flatten().tolist()
        crops = decoded([stored[row] for row in rows if row in stored])
        mirrored = torch.rand(len(crops)) < 0.5
        crops[mirrored] = crops[mirrored].flip(3)
        return clip, torch.tensor([row in stored for row in rows]).view(clip.rows.shape), crops

    @staticmethod
    def collate(samples: Sequence[CroppedClip]) -> CroppedClip:
        """A batch, whose crops are in one list without padding."""
        clips, cropped, crops = zip(*samples, strict=True)
        return default_collate(list(clips)), torch.stack(cropped), torch.cat(crops)


def decoded(crops: Sequence[bytes]) -> Tensor:
    """`[K, 3, 256, 128]` uint8."""
    pictures = [np.asarray(Image.open(BytesIO(crop))) for crop in crops]
    return torch.from_numpy(np.array(pictures, np.uint8).reshape(-1, *CROP_SIZE, 3)).permute(0, 3, 1, 2)


def _encoded_crops(clips: ClipDataset, sequence: int) -> dict[int, bytes]:
    """By row of det.txt, the crop of each detection whose appearance the tracker uses."""
    source, rows, settings = clips.sources[sequence], clips.stored[sequence].rows, clips.settings
    scores = settings.rescaled(rows[:, 5])
    low_too = settings.low_distance in ("appearance", "fused")
    used = scores >= settings.min_score if low_too else scores > settings.high_score
    wanted = np.flatnonzero(used & np.isfinite(rows).all(1))
    wanted = wanted[np.argsort(rows[wanted, 0], kind="stable")]
    frames = rows[wanted, 0] + 1 - rows[:, 0].min(initial=1)  # a file may count from 0
    black, white = standardise(torch.tensor([0.0, 255.0]).view(2, 1, 1, 1).expand(2, 3, 1, 1))
    assert source.frames is not None
    crops, number = {}, 0
    for number, frame in read_frames(source.frames):
        own = wanted[slice(*np.searchsorted(frames, [number, number + 1]))]
        inputs = crop_boxes(torch.from_numpy(frame), torch.from_numpy(rows[own, 1:5]))
        pixels = ((inputs - black) * (255 / (white - black))).round().byte().permute(0, 2, 3, 1).numpy()
        for row, picture in zip(own.tolist(), pixels, strict=True):
            Image.fromarray(picture).save(file := BytesIO(), "JPEG", quality=95, subsampling=0)
            crops[row] = file.getvalue()
    if len(crops) < len(wanted):
        raise ValueError(f"{source.frames} has {number} frames, but there are detections up to frame {frames[-1]:.0f}")
    return crops
