"""Tracker state on disk: a safetensors file, so that loading runs no code.

Each tensor is named by its path in the `State`, as `motion.mean.0`. The metadata holds the format's version and the
structural settings.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.adaptation.statistics import CLASSES, allocate
from mpt_torch.tracking.presets import load_preset
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import Motion, State
from mpt_torch.tracking.tracker import Tracker

FORMAT = "mpt_torch.state"
FORMAT_VERSION = 2  # 1 had no `course` and one scale of scores for all classes
_EXTRA = "extra."


class Saved(NamedTuple):
    """A state, with the tensors and the JSON that its writer kept beside it."""

    state: State
    extras: dict[str, Tensor]
    notes: dict[str, Any]


def named_tensors(tree: object) -> dict[str, Tensor]:
    """The tensors of a pytree in its own order, each under its path joined by dots."""
    entries = pytree.tree_flatten_with_path(tree)[0]
    return {".".join(str(key).strip(".[]'") for key in path): leaf for path, leaf in entries if leaf is not None}


def save_state(
    path: str | Path,
    state: State,
    tracker: Tracker | Settings,
    *,
    extras: Mapping[str, Tensor] | None = None,
    notes: Mapping[str, Any] | None = None,
) -> None:
    """Write a state to a safetensors file, which appears whole or not at all.

    Args:
        path: the file to write.
        state: the `State` of any number of streams.
        tracker: the `Tracker` that made it. Its structural settings are stored too.

    Example:
        >>> tracker = Tracker.from_preset("default")
        >>> save_state("state.safetensors", tracker.init_state(batch_size=4), tracker)
    """
    settings = tracker.settings if isinstance(tracker, Tracker) else tracker
    tensors = named_tensors(state)
    _fitting_state(tensors, settings)
    tensors |= {_EXTRA + name: tensor for name, tensor in (extras or {}).items()}
    copies = {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
    metadata = {"format": FORMAT, "version": str(FORMAT_VERSION), "settings": json.dumps(_structure(settings))}
    with atomic_path(Path(path)) as partial:
        partial.write_bytes(save(copies, {**metadata, "notes": json.dumps(dict(notes or {}))}))


def load_state(path: str | Path, tracker: Tracker | Settings, device: torch.device | str = "cpu") -> State:
    """Read the `State` that `save_state` wrote. No code is run from the file.

    A state of `upright` also loads into `default` and keeps its ids.

    Args:
        path: the file to read.
        tracker: the `Tracker` that is to go on. Only its numeric settings and `solver_budget` may differ from those
            of the tracker that made the state.
        device: where the state is put.

    Example:
        >>> tracker = Tracker.from_preset("default")
        >>> save_state("state.safetensors", tracker.init_state(batch_size=4), tracker)
        >>> load_state("state.safetensors", tracker).batch_size
        4
    """
    return read_saved(path, tracker).state.to(device)


def read_saved(path: str | Path, tracker: Tracker | Settings) -> Saved:
    """All that `save_state` wrote, on the CPU."""
    settings = tracker.settings if isinstance(tracker, Tracker) else tracker
    Path(path).open("rb").close()  # the usual OSError, with the file's name
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            writer = _writer_settings(metadata, settings)
            # Copied, as the reader maps the file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        extras = {name.removeprefix(_EXTRA): tensors.pop(name) for name in list(tensors) if name.startswith(_EXTRA)}
        state = _fitting_state(_from_version_1(tensors) if metadata["version"] == "1" else tensors, writer)
        return Saved(state if writer is settings else from_upright(state), extras, _mapping(metadata, "notes"))
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a saved state: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _structure(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value in settings.structure().items() if name != "solver_budget"}


def _mapping(metadata: Mapping[str, str], key: str) -> dict[str, Any]:
    if not isinstance(content := json.loads(metadata.get(key, "null")), dict):
        raise ValueError(f"the file's {key} are damaged")
    return content


def _writer_settings(metadata: Mapping[str, str], settings: Settings) -> Settings:
    """`settings`, or those of `upright` where `default` can go on from its state."""
    if metadata.get("format") != FORMAT:
        raise ValueError("not a saved tracker state")
    if (version := metadata.get("version")) not in ("1", str(FORMAT_VERSION)):
        raise ValueError(f"state version {version} needs a newer mpt_torch; this one reads version {FORMAT_VERSION}")
    # A setting that the writer did not know yet had its base value.
    theirs, ours = {**_structure(Settings()), **_mapping(metadata, "settings")}, _structure(settings)
    if twin := upright_twin(theirs, settings):
        return twin
    if differences := [
        f"{key}={value}, not {ours.get(key)}" for key, value in theirs.items() if ours.get(key) != value
    ]:
        raise ValueError(f"the state was saved with other settings: {'; '.join(differences)}")
    return settings


def _from_version_1(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give every class the scale of scores that all shared, and count each track's travel from here."""
    scores, age = tensors.get("statistics.scores"), tensors.get("age")
    if scores is None or age is None or scores.ndim != 2 or age.ndim != 2:
        return tensors
    return {
        "statistics.class_scores": scores[:, :, None].repeat(1, 1, CLASSES - 1),
        "course.travel": torch.zeros_like(age)[:, None].repeat(1, 2, 1),
        "course.cover": torch.ones_like(age)[:, None],  # unknown, so no track leaps in the first step
        **tensors,
    }


def _fitting_state(tensors: Mapping[str, Tensor], settings: Settings) -> State:
    """`tensors` as a state, if they are just those that `settings` call for."""
    age, features = tensors.get("age"), tensors.get("memory.total")
    if age is None or age.ndim != 2 or not age.is_floating_point():
        raise ValueError("the state has no `age` of shape [B, N]")
    embedding_dim = features.shape[-1] if features is not None and features.shape[:-1] == age.shape else None
    template = Tracker(settings).init_state(1, age.shape[1], embedding_dim, "cpu", age.dtype)
    expected = named_tensors(template)
    if odd := sorted(expected.keys() ^ tensors.keys()):
        raise ValueError(f"the state does not fit the tracker's settings: only one of them has {', '.join(odd)}")
    for name, like in expected.items():
        found, shape = tensors[name], [len(age), *like.shape[1:]]
        if list(found.shape) != shape or found.dtype != like.dtype:
            raise ValueError(f"{name} must be {like.dtype} {shape}, not {found.dtype} {list(found.shape)}")
    # The cursor indexes the feature bank, and the compiled step does not check its indices.
    if (cursor := tensors.get("memory.cursor")) is not None and ((cursor < 0) | (cursor > settings.bank_size)).any():
        raise ValueError(f"memory.cursor must lie in 0..{settings.bank_size}")
    return pytree.tree_structure(template).unflatten([tensors[name] for name in expected])


def upright_twin(structure: Mapping[str, Any], settings: Settings) -> Settings | None:
    """The writer's settings, if its `structure` differs from that of `settings` as `upright` does from `default`."""
    if not settings.adaptive or structure["adaptive"]:
        return None
    ours, upright, default = (own.structure() for own in (settings, load_preset("upright"), load_preset("default")))
    differences = {key: value for key, value in structure.items() if value != ours.get(key)}
    if any(value != upright.get(key) or ours[key] != default[key] for key, value in differences.items()):
        return None
    return settings.changed(differences)


def from_upright(state: State) -> State:
    """The same tracks with the same ids. What is learned of the stream starts from nothing."""
    position, velocity = (part.clone() for part in state.motion.mean)
    position[:, 1] -= position[:, 3] / 2  # from the feet to the centre
    velocity[:, 2:] = 0  # `upright` never lets these act
    position_variance, cross_covariance, velocity_variance = (part.clone() for part in state.motion.covariance)
    cross_covariance[:, 2:] = velocity_variance[:, 2:] = 0
    motion = Motion((position, velocity), (position_variance, cross_covariance, velocity_variance))
    state = allocate(replace(state, motion=motion))
    assert state.standing is not None
    state.motion.steady, state.standing.votes = torch.cat([velocity[:, :2], position[:, 2:]], 1), state.hits.clone()
    return state
