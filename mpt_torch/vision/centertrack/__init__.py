"""CenterTrack++: a network that finds people and says where each stood in the previous frame."""

from mpt_torch.vision.centertrack.detector import CenterTrackDetector
from mpt_torch.vision.centertrack.network import is_centertrack

__all__ = ["CenterTrackDetector", "is_centertrack"]
