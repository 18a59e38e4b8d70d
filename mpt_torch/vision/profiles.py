"""What `--profile` chooses: how closely and how often frames are looked at."""

from typing import NamedTuple

from mpt_torch.vision.selection import Refresh


class Profile(NamedTuple):
    """A balance of speed and accuracy. Any option that the user gives overrides its part.

    Attributes:
        pixels: of the detector's input, over those that its weights were trained at.
        gpu_detector: the YOLOX for a GPU, where the user names no detector and no weights.
        least_rate: frames a second that are enough; a quicker source gets a stride. None skips no frame.
        refresh: how often somebody is embedded again, where embeddings go by need.
        embeds: whether `default` gets embeddings without being asked.
    """

    pixels: float
    gpu_detector: str
    least_rate: float | None
    refresh: Refresh
    embeds: bool = True

    def stride_for(self, frame_rate: float | None) -> int:
        """The longest stride that keeps `least_rate`; 29.97 counts as 30."""
        return max(int(frame_rate * 1.01 / self.least_rate), 1) if frame_rate and self.least_rate else 1


PROFILES = {
    "fast": Profile(0.8, "yolox-tiny", 10, Refresh(2.0, 0.25), embeds=False),
    "balanced": Profile(0.8, "yolox-s", None, Refresh(2.0, 0.25)),
    "accurate": Profile(2.4, "yolox-l", None, Refresh(0.25, 0.0)),
}
