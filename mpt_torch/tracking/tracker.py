"""The step as a module."""

from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from mpt_torch.tracking import kalman
from mpt_torch.tracking.appearance import empty_memory
from mpt_torch.tracking.changes import read_by_step, with_implied
from mpt_torch.tracking.checks import check_arguments
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.hypotheses.branching import no_hypotheses
from mpt_torch.tracking.presets import as_asked, load_config, load_preset, numeric_changes
from mpt_torch.tracking.report import velocities
from mpt_torch.tracking.settings import NUMERIC, Settings, spelt_changes
from mpt_torch.tracking.stages import stages_of
from mpt_torch.tracking.state import State, Tracks
from mpt_torch.tracking.step import step

_LATER_SETTINGS = {"return_window", "max_return_distance", "frame_width", "frame_height"}


class Tracker(nn.Module):
    """The tracker's step as a PyTorch module. Each call advances a batch of streams by one frame.

    It holds only the settings. The tracks are in a `State`, which each call takes and returns. Each numeric setting
    is a tensor attribute of the same name, of shape `[]` or `[B]`. Make one with `from_preset` or `from_config`.

    Example:
        >>> tracker = Tracker.from_preset("imprasso", birth_score=[0.7, 0.95])  # a value for each stream
        >>> state = tracker.init_state(batch_size=2)
        >>> boxes = torch.tensor([[[10.0, 20, 50, 120]], [[30.0, 20, 70, 120]]])
        >>> state, tracks = tracker(state, Detections(boxes, scores=torch.full((2, 1), 0.9)))
        >>> tracks.valid.sum(1).tolist()
        [1, 0]
    """

    def __init__(self, settings: Settings | None = None, /, **overrides: Any) -> None:
        super().__init__()
        overrides = spelt_changes(overrides)
        tensors = {name: value for name, value in overrides.items() if name in NUMERIC and not _is_plain(value)}
        plain = {name: value for name, value in overrides.items() if name not in tensors}
        self.settings = as_asked(settings or Settings(), plain)
        for name in tensors.keys() & {"confirm_hits", "return_window"}:  # these turn a part on
            if (most := float(torch.as_tensor(tensors[name]).detach().max())) != getattr(self.settings, name):
                self.settings = with_implied(self.settings, {**plain, name: most})
        self._read = read_by_step(self.settings)
        for name in NUMERIC:
            self.register_buffer(name, torch.tensor(getattr(self.settings, name)))
        self.set(**tensors)

    @classmethod
    def from_preset(cls, name: str = "default", /, **overrides: Any) -> "Tracker":
        """A preset's tracker. Keywords override settings; a numeric one may be `[B]`, or a `Parameter`."""
        return cls(load_preset(name), **overrides)

    @classmethod
    def from_config(cls, path: str | Path, /, **overrides: Any) -> "Tracker":
        """The tracker of a YAML file. Keywords override settings; a numeric one may be `[B]`, or a `Parameter`."""
        return cls(load_config(path).settings, **overrides)

    def set(self, **values: Any) -> None:
        """Change numeric settings: a number, one for each stream, or a `Parameter`. The same shape compiles nothing."""
        for name, value in spelt_changes(values).items():
            if _is_plain(value) or name not in NUMERIC:
                value = numeric_changes(self.settings, {name: value})[name]
                self.settings = self.settings.changed({name: value})
            old = getattr(self, name)
            tensor = value if isinstance(value, nn.Parameter) else torch.as_tensor(value).to(old.device, old.dtype)
            if tensor.ndim > 1 or tensor.numel() == 0:
                raise ValueError(f"{name} must be a number or have shape [B], not {list(tensor.shape)}")
            for extreme in tensor.detach().aminmax():
                numeric_changes(self.settings, {name: float(extreme)})
            delattr(self, name)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    def init_state(
        self,
        batch_size: int = 1,
        capacity: int = 128,
        embedding_dim: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> State:
        """The state of `batch_size` new streams with `capacity` slots each, in at least float32.

        Device and precision default to the module's. Without `embedding_dim`, the feature bank is allocated by the
        first step that brings embeddings.
        """
        for name, size in (("batch_size", batch_size), ("capacity", capacity)):
            if not isinstance(size, int) or size < 1:
                raise ValueError(f"{name} must be a positive integer, not {size!r}")
        reference = cast(Tensor, self.max_age)
        dtype = torch.promote_types(dtype or reference.dtype, torch.float32)
        slots = torch.zeros(batch_size, capacity, dtype=dtype, device=device or reference.device)
        shapes = kalman.initiate(self.settings, self._values(slots), slots[:, None].expand(-1, 4, -1))
        with_memory = embedding_dim and self.settings.appearance_distance != "none"
        state = State(
            ids=slots.long(),
            age=slots.clone(),
            hits=slots.clone(),
            scores=slots.clone(),
            labels=slots.long(),
            last_id=slots[:, 0].long(),
            steps=slots[:, 0].long(),
            motion=pytree.tree_map(lambda tensor: slots.new_zeros(tensor.shape), shapes),
            memory=empty_memory(self.settings, slots, embedding_dim) if embedding_dim and with_memory else None,
            lifetime=slots.clone() if self.settings.remove_duplicates else None,
            hypotheses=no_hypotheses(self.settings, slots, shapes) if self.settings.postpones else None,
        )
        return stages_of(self.settings).allocate(state)

    def velocity(self, state: State) -> Tensor:
        """`[B, N, 2]`: how fast each slot's box centre moves along x and y, in pixels a second.

        Camera motion that was given as warps is left out. With `filter: none` there is no estimate, and all is NaN.
        """
        return velocities(self.settings, state, cast(Tensor, self.frame_rate).to(state.age).view(-1, 1, 1))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A checkpoint from before a setting existed leaves that setting as it is."""
        for name in _LATER_SETTINGS & self._buffers.keys():
            state_dict.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _values(self, like: Tensor) -> dict[str, Tensor]:
        """The numbers that the step reads, as `[B, 1]` or `[1, 1]` in the dtype and device of `like` `[B, N]`."""
        values = {}
        for name in self._read:
            value = getattr(self, name)
            if value.numel() != 1 and value.shape[0] != like.shape[0]:
                raise ValueError(f"{name} has {value.shape[0]} values, but the state has {like.shape[0]} streams")
            values[name] = value.to(like).view(-1, 1)
        return values

    def forward(
        self,
        state: State,
        detections: Detections,
        warp: Tensor | None = None,
        dt: Tensor | None = None,
        active: Tensor | None = None,
        *,
        return_affinity: bool = False,
    ) -> tuple[State, Tracks]:
        """Advance every stream by one frame.

        Args:
            state: from `init_state` or the last call. Its feature bank may be updated in place.
            detections: `[B, M, ...]`; M may be 0 and may change from call to call.
            warp: `[B, 3, 3]` homographies from each stream's previous frame to this one.
            dt: `[B]` frames since each stream's previous step; 1 by default.
            active: `[B]` bool; a stream that is not active is left as it is and reports no track.
            return_affinity: fill in `Tracks.affinity`.

        Returns:
            The next `State`, and the `Tracks` of this frame.
        """
        check_arguments(self.settings, state, detections, warp, dt, active)
        stages, values = stages_of(self.settings), self._values(state.age)
        arguments = (stages, self.settings, values, state, detections, warp, dt, active, return_affinity)
        device = state.age.device.type
        if device != "meta" and torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return step(*arguments)
        return step(*arguments)


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float | str | dict)
