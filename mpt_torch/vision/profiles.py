"""What `--profile` chooses: how much of the detector's time a video may have."""

from typing import NamedTuple

from mpt_torch.vision.selection import Refresh


class Budget(NamedTuple):
    """What may be spent where the looks are chosen. Costs are in inputs of the size that the detector was trained at.

    Attributes:
        pixels: the cost of a frame, on average.
        calls: the same for a detector that fits every image into one size.
        overview: the cost of a whole frame at the coarsest scale.
        survey: the most that a survey may cost.
        least_size: pixels of the detector's input that an object should have, as the side of a square of its area.
        zoom: the most that a frame is enlarged to that end.
        reach: how far objects may move between two looks, in their own sizes.
        most_rate: looks a second that are enough.
        own_rate: the same for a detector whose scale is not ours to choose; None for every frame.
    """

    pixels: float
    calls: float
    overview: float
    survey: float
    least_size: float
    zoom: float
    reach: float
    most_rate: float
    own_rate: float | None = None


class Profile(NamedTuple):
    """A balance of speed and accuracy. Any option that the user gives overrides its part.

    Attributes:
        pixels: of the detector's input under `--look all`, over those that its weights were trained at.
        gpu_detector: the YOLOX for a GPU, where the user names no detector and no weights.
        refresh: how often somebody is embedded again, where embeddings go by need.
        embeds: whether `default` gets embeddings without being asked.
    """

    pixels: float
    budget: Budget
    gpu_detector: str
    refresh: Refresh
    embeds: bool = True

    def stride_for(self, frame_rate: float | None) -> int:
        """The stride where the looks are not chosen; 29.97 counts as 30."""
        rate = self.budget.own_rate
        return max(int(frame_rate * 1.01 / rate), 1) if frame_rate and rate else 1


_FAST = Budget(0.36, 0.6, overview=0.65, survey=3.5, least_size=45, zoom=1.5, reach=0.24, most_rate=7.5, own_rate=10)
_BALANCED = Budget(0.82, 1.2, overview=0.8, survey=7, least_size=62, zoom=1.5, reach=0.22, most_rate=10)
_ACCURATE = Budget(3.0, 3.0, overview=1.3, survey=16, least_size=70, zoom=2.2, reach=0.16, most_rate=15)
PROFILES = {
    "fast": Profile(0.8, _FAST, "yolox-tiny", Refresh(2.0, 0.25), embeds=False),
    "balanced": Profile(0.8, _BALANCED, "yolox-s", Refresh(2.0, 0.25)),
    "accurate": Profile(2.4, _ACCURATE, "yolox-l", Refresh(0.25, 0.0)),
}
