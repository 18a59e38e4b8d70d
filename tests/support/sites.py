"""Simulated sites whose cameras' own tracks are their truth with noise, so that only the sharing of ids is on trial."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mpt_torch.evaluation.site_simulator import SQUARE_CAMERAS, Mover, film
from mpt_torch.sites.joining import View, share_ids
from mpt_torch.sites.live import SharedIds

OWNER = 8  # the column of a view's tracks that carries the true id through


def walker(start, stop, seconds=(0, 10)):
    return Mover(np.array(seconds, float), np.array([start, stop], float), np.array([0.45, 0.45, 1.75]))


def views_of(movers, seconds, cameras=SQUARE_CAMERAS, rates=(5, 5, 5), starts=(0, 0, 0), jitter=0.02):
    views = {}
    for number, (name, camera) in enumerate(cameras.items()):
        times = starts[number] + np.arange(int(seconds * rates[number])) / rates[number]
        rows = film(movers, camera, times)
        noise = np.random.default_rng(number).normal(0, jitter, (len(rows), 4))
        rows[:, 2:6] += noise * np.tile(rows[:, 4:6] - rows[:, 2:4], 2)
        rows[:, 7], rows[:, OWNER] = 0, rows[:, 1]
        rows[:, 1] = np.random.default_rng(number).permutation(len(movers) + 1)[rows[:, 1].astype(int)] + 1
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]  # the order must not give the truth away
        views[name] = View(rows, times[rows[:, 0].astype(int) - 1], camera.homography, camera.size)
    return views


def keep(view, rows):
    return view._replace(tracks=view.tracks[rows], times=view.times[rows])


def from_files(views):
    """By camera, the true and the shared id `[R, 2]` of each row that was given and kept."""
    return {name: view.tracks[view.rows >= 0][:, [OWNER, 1]] for name, view in share_ids(views).views.items()}


def ticks_of(views):
    """For each time, the row numbers and the tracks `[K, 8]` of the cameras that have tracks then."""
    for time in np.unique(np.concatenate([view.times for view in views.values()])):
        rows = {name: own for name, view in views.items() if len(own := np.flatnonzero(view.times == time))}
        layout = [2, 3, 4, 5, 1, 6, 7]
        yield (
            time,
            rows,
            {name: np.c_[views[name].tracks[own][:, layout], range(len(own))] for name, own in rows.items()},
        )


def joiner_of(views, **options):
    sizes = {name: view.size for name, view in views.items()}
    return SharedIds({name: view.homography for name, view in views.items()}, sizes=sizes, **options)


def online(views):
    """As `from_files`, a frame at a time."""
    joiner, found = joiner_of(views), {name: view.tracks[:, [OWNER, 1]] for name, view in views.items()}
    for time, rows, tracks in ticks_of(views):
        looks = {name: views[name].embeddings[own] for name, own in rows.items() if views[name].embeddings is not None}
        for name, shared in joiner.update(tracks, time, looks).items():
            assert len(set(shared[:, 4])) == len(shared), "a frame has an id once"
            found[name][rows[name], 1] = shared[:, 4]
    return found


def agreement(found):
    """The share of the rows that are right under the best pairing of true and shared ids."""
    true, given = (np.unique(ids, return_inverse=True)[1] for ids in np.concatenate(list(found.values())).T)
    counts = np.zeros((true.max() + 1, given.max() + 1))
    np.add.at(counts, (true, given), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(true)
