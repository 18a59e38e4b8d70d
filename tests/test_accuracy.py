"""Fails when `imprasso` gets worse on real data."""

import pytest

from tests.support.commands import combined_scores, mpt

pytestmark = pytest.mark.filterwarnings("ignore:not scored")


@pytest.mark.parametrize(
    ("pattern", "options", "least"),
    [
        ("*", ["--reid", "none", "--post", "none"], 68.8),
        ("*", ["--reid", "none", "--post", "gsi"], 70.3),
        ("MOT17-[01][91]-*", ["--post", "none"], 68.5),
    ],
)
def test_mot17(shared, tmp_path, pattern, options, least):
    root = shared / "data/MOT17-val"
    mpt("track", *root.glob(pattern), "-o", tmp_path, "--preset", "imprasso", *options)
    assert combined_scores(root, tmp_path)["HOTA"] >= least
