"""An embedder that the user names is used under every profile, and an option that does nothing is pointed out."""

import pytest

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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reid": "none", "return_window": 5}, "does nothing with --reid none"),
        ({"reid": embed, "preset": "bytetrack"}, "does not use appearance"),
    ],
)
def test_an_option_that_needs_embeddings_is_not_ignored_in_silence(tmp_path, options, message):
    video = write_blocks(tmp_path / "a.mp4", count=2)
    with pytest.warns(UserWarning, match=message):
        list(track_frames(video, detector=detect, cmc="none", compile=False, **options))
