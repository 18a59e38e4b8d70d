"""Small scenes with a known right result. A row is frame, true id (0 for a false box), box, score and class."""

import numpy as np

from mpt_torch import track_videos


def path(who, frames, x, y, size=(80, 200), score=0.9, label=0):
    """Rows for `frames`, a range, of a box centred at `x`, `y`. All but `who` may be functions of the frame."""
    frames = np.array(frames, float)
    x, y, size, score, label = (own(frames) if callable(own) else own for own in (x, y, size, score, label))
    columns = (frames, who, x - size[0] / 2, y - size[1] / 2, x + size[0] / 2, y + size[1] / 2, score, label)
    return np.column_stack(np.broadcast_arrays(*columns))


def walker(frames, **others):
    return path(1, frames, lambda frame: 200 + 3 * frame, 500, **others)


def tracked(scenes, post="none", **options):
    """The result rows of each scene."""
    videos = [np.delete(np.vstack(scene), 1, 1) for scene in scenes]
    return [rows.numpy() for rows in track_videos(videos, post=post, compile=False, **options)]


def assert_holds(scene, result, share=0.85):
    """Each object has one id of its own, in `share` of its frames, and there is no other id."""
    rows, real = np.vstack(scene), result[result[:, 8] >= 0]
    owners, objects = rows[real[:, 8].astype(int), 1], set(rows[:, 1]) - {0}
    assert sorted(set(result[:, 1])) == list(range(1, len(objects) + 1))
    for who in objects:
        assert len(set(real[owners == who, 1])) == 1
        assert (owners == who).sum() >= share * (rows[:, 1] == who).sum()
