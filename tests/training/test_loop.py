from pathlib import Path

import pytest
import torch

from mpt_torch.training.loop import train
from tests.support.toy_training import Points, Toy, toy_run
from tests.support.training import logs, trained_weights


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(Toy, Points(), toy_run(tmp_path_factory.mktemp("whole")))


@pytest.mark.parametrize("autocast", [False, True])
def test_it_learns_and_logs(tmp_path, autocast):
    events = logs(train(Toy, Points(), toy_run(tmp_path, autocast=autocast)))
    losses = [event.value for event in events.Scalars("loss")]
    assert len(losses) == 30 and sum(losses[-10:]) < sum(losses[:10]) / 2
    assert [event.step for event in events.Images("inputs")] == [10, 20, 30]


def test_an_interrupted_run_resumes_exactly(tmp_path, whole):
    with pytest.raises(KeyboardInterrupt):
        train(Toy, Points(fail_after=8 * 14), toy_run(tmp_path))
    train(Toy, Points(fail_after=8 * 20), toy_run(tmp_path, resume=True))
    torch.testing.assert_close(trained_weights(tmp_path), trained_weights(whole), rtol=0, atol=0)
    assert [event.step for event in logs(tmp_path).Scalars("loss")] == list(range(1, 31))


@pytest.mark.parametrize(("changes", "same"), [({"workers": 1}, True), ({"seed": 1}, False)])
def test_the_seed_alone_decides(tmp_path, whole, changes, same):
    weights = trained_weights(train(Toy, Points(), toy_run(tmp_path, **changes)))
    assert torch.equal(weights["layers.0.weight"], trained_weights(whole)["layers.0.weight"]) == same


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "--resume"),
        ({"resume": True, "batch": 4}, "--batch 8"),
        ({"resume": True, "steps": 5}, "has done 30 steps"),
        ({"steps": 0}, "--steps must be at least 1"),
        ({"learning_rate": float("nan")}, "--learning-rate"),
    ],
)
def test_a_run_that_does_not_fit_is_refused(whole, changes, message):
    with pytest.raises(ValueError, match=message):
        train(Toy, Points(), toy_run(whole, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"task": "reid"}, "mpt train reid"),
        ({"format": None}, "not a checkpoint"),
        ({"model": Toy(3).state_dict()}, "another model"),
        ({"step": Path("an object")}, "more than tensors"),
    ],
)
def test_a_foreign_checkpoint_is_refused(tmp_path, whole, changes, message):
    torch.save(torch.load(whole / "checkpoint.pt") | changes, tmp_path / "checkpoint.pt")
    with pytest.raises(ValueError, match=message):
        train(Toy, Points(), toy_run(tmp_path, resume=True))


def test_divergence_stops_the_run(tmp_path):
    with pytest.raises(ValueError, match="diverged"):
        train(Toy, Points(), toy_run(tmp_path, learning_rate=1e30))
