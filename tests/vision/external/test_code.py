import functools
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from mpt_torch.vision.external.code import NamedCode
from mpt_torch.vision.external.fingerprints import fingerprint, remember_run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    for name in ("own_model", "own_limits"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("reference", ["own_model.py:Model", "own_model:Model", "own_model.py:model.__call__"])
def test_a_change_in_a_file_or_in_one_that_it_imports_is_noticed_and_loaded(folder, reference):
    source = "from own_limits import LIMIT\nclass Model:\n    def __call__(self): return LIMIT + {}\nmodel = Model()\n"
    digests = []
    for limit, more in [(1, 0), (1, 0), (1, 10), (2, 10)]:
        (folder / "own_limits.py").write_text(f"LIMIT = {limit}")
        (folder / "own_model.py").write_text(source.format(more))
        code = NamedCode.of(reference, "--detector")
        assert code.load()() == limit + more
        digests.append(code.digest)
    assert (digests[0], len(set(digests))) == (digests[1], 3)


@pytest.mark.parametrize(
    ("reference", "source", "message"),
    [
        ("own_model.py", "", "takes FILE.py:NAME"),
        ("gone.py:f", "", "gone.py of --detector does not exist"),
        ("own_missing:f", "", "there is no module own_missing"),
        ("own_model.py:detcet", "def detect(frames): ...", "has no detcet; it defines detect"),
        ("own_model.py:f", "f = 3", "cannot be called"),
        ("own_model.py:f", "\nimport own_missing", r"ModuleNotFoundError.*\(own_model.py, line 2\)"),
        ("own_model.py:f", "def f(:", "SyntaxError.*line 1"),
        ("own_model.py:f", "raise SystemExit(2)", "SystemExit: 2"),
    ],
)
def test_what_cannot_be_loaded_is_told_with_its_cause(folder, reference, source, message):
    (folder / "own_model.py").write_text(source)
    with pytest.raises((ValueError, OSError), match=message):
        NamedCode.of(reference, "--detector").load()


def closure(value):
    return lambda frames: value


def defined(source):
    exec(source, namespace := {})
    return namespace["f"]


def network(seed):
    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Conv2d(3, 2, 1), torch.nn.BatchNorm2d(2)).bfloat16()


@pytest.mark.parametrize(
    "make",
    [
        closure,
        lambda n: closure({"limits": [np.full(3, n)], "lock": threading.Lock()}),
        lambda n: functools.partial(max, n),
        lambda n: functools.cache(closure(n)),
        lambda n: torch.no_grad()(closure(n)),
        lambda n: defined(f"def f(x): return x > {n}"),
        lambda n: defined(f"def f(x, limit={n}): return x > limit"),
        lambda n: defined(f"LIMIT = {n}\ndef g(x): return [x > LIMIT for _ in x]\ndef f(x): return g(x)"),
        lambda n: defined(f"__name__ = 'own'\nclass F:\n    def __call__(self): return {n}\nf = F()"),
        network,
        lambda n: network(n).forward,
    ],
)
def test_a_fingerprint_follows_code_and_values_and_not_identity(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_what_cannot_be_looked_into_is_known_only_as_itself():
    one, other = (closure(n for n in range(3)) for _ in range(2))
    assert fingerprint(one) == fingerprint(one) != fingerprint(other)


def test_what_a_callable_changes_while_it_runs_does_not_count_and_what_its_owner_changes_does():
    function = closure(state := {"calls": 0, "limit": 1})
    before = fingerprint(function)
    state["calls"] = 7
    remember_run(function, before)
    assert fingerprint(function) == before
    state["limit"] = 2
    assert fingerprint(function) != before


def test_a_fingerprint_is_the_same_in_another_process():
    program = (
        "import torch; from mpt_torch.vision.external.fingerprints import fingerprint\n"
        "torch.manual_seed(0); model, words = torch.nn.Linear(2, 2), {'a', 'b', 'c'}\n"
        "print(fingerprint(lambda x: model(x) if x in words or x in {'d', 'e', 'f'} else torch.zeros(1)))"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert runs[0] == runs[1]
