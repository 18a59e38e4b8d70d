"""`return_window`: the old id by appearance, anywhere in the image."""

import numpy as np
import pytest
import torch
from torch.utils import _pytree as pytree

from mpt_torch import Detections, Tracker
from tests.support.scenes import assert_holds, path, tracked, walker

LOOKS = np.random.default_rng(0).normal(size=(40, 32))


def embedded(scene):
    who = np.vstack(scene)[:, 1].astype(int)
    return LOOKS[who] + np.random.default_rng(1).normal(0, 0.3, (len(who), 32))


def visit(who, first, y):
    return path(who, range(first, first + 25), lambda frame: 900 - 3 * (frame - first), y)


def run(scene, post, **options):
    return tracked([scene], post, embeddings=[embedded(scene)], **options)[0]


@pytest.mark.parametrize("post", ["none", "link"])
@pytest.mark.parametrize("away", [10, 70])
def test_somebody_who_returns_elsewhere_gets_the_old_id_and_a_stranger_does_not(post, away):
    scene = [walker(range(1, 51 + away)), visit(2, 1, 100), visit(2, 26 + away, 900), visit(3, 26 + away, 100)]
    scene[3][:, 2:6:2] += 600
    assert_holds(scene, run(scene, post, return_window=3), share=0.7)
    assert run(scene, post, return_window=away / 60)[:, 1].max() == run(scene, post)[:, 1].max() == 4


def test_link_finds_a_return_whose_first_crops_showed_nothing():
    scene = [walker(range(1, 121)), visit(2, 1, 100), visit(2, 90, 900)]
    embeddings = embedded(scene)
    embeddings[-25:-13] = 0
    online, linked = (tracked([scene], post, embeddings=[embeddings], return_window=5)[0] for post in ("none", "link"))
    assert (online[:, 1].max(), linked[:, 1].max()) == (3, 2)


def test_the_gallery_keeps_the_latest_in_fixed_memory():
    tracker = Tracker.from_preset(return_window=60, return_slots=4, max_age=1, birth_score=0.5)
    state, shown = tracker.init_state(1, 8, embedding_dim=32), []
    shapes = [leaf.shape for leaf in pytree.tree_leaves(state)]
    for place, who in enumerate([*range(8), 6, 0]):
        box, look = torch.tensor([[[300.0 * place, 0, 300 * place + 80, 200]]]), torch.tensor(LOOKS[None, None, who])
        for _ in range(16):
            state, tracks = tracker(state, Detections(box, torch.ones(1, 1), embeddings=look))
        shown += tracks.ids[tracks.valid].tolist()
    assert shown == [*range(1, 9), 7, 9]
    assert [leaf.shape for leaf in pytree.tree_leaves(state)] == shapes
