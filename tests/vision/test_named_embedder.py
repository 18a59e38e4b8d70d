"""An embedder that the user names is used under every profile."""

from mpt_torch import track_frames
from tests.support.own_detectors import detect, embed, write_blocks


def test_a_function_overrides_the_fast_profile(tmp_path):
    seen = []

    def counting(crops):
        seen.extend(crop.shape[:2] for crop in crops)
        return embed(crops)

    video = write_blocks(tmp_path / "a.mp4", count=3)
    list(track_frames(video, detector=detect, reid=counting, profile="fast", cmc="none", compile=False))
    assert any(abs(height - 40) <= 2 and abs(width - 20) <= 2 for height, width in seen)
