"""The step as a function from a list of tensors to a list of tensors, which is all that an engine has to run."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from mpt_torch.tracking.settings import NUMERIC, Settings, Values
from mpt_torch.tracking.stages import stages_of
from mpt_torch.tracking.state import State
from mpt_torch.tracking.tracker import Tracker

Engine = Callable[[list[Tensor]], list[Tensor]]
"""Runs a `FlatStep`. It leaves earlier results alone, so that a step that overflowed can be repeated."""


class OptionalInputs(NamedTuple):
    """The optional inputs that a batch has. With the structural settings, they fix the step's code."""

    warps: bool
    labels: bool
    embedding_dim: int | None
    device: torch.device
    predictions: bool = False
    tiled: bool = False  # the crowds are so large that only boxes that can touch are paired

    def fresh_state(self, settings: Settings, batch: int, capacity: int) -> State:
        """The state of `batch` new streams."""
        return Tracker(settings).init_state(batch, capacity, self.embedding_dim, self.device, torch.float32)


def leaves(tree: object) -> list[Tensor]:
    """The tensors of a pytree, in order."""
    return [leaf for leaf in pytree.tree_leaves(tree) if leaf is not None]


def unflattener(template: object) -> Callable[[Iterable[Tensor]], Any]:
    """The inverse of `leaves`, for trees like `template`. It takes only the tensors that it needs."""
    slots, layout = pytree.tree_flatten(template)
    present = [slot is not None for slot in slots]

    def unflatten(tensors: Iterable[Tensor]) -> Any:
        given = iter(tensors)
        return layout.unflatten([next(given) if wanted else None for wanted in present])

    return unflatten


def packed_values(settings: Iterable[Settings], device: torch.device) -> Tensor:
    """`[B, len(NUMERIC)]`: the numeric settings of each stream."""
    return torch.tensor([[getattr(own, name) for name in NUMERIC] for own in settings], dtype=torch.float32).to(device)


def unpacked_values(packed: Tensor) -> Values:
    """`packed_values` as the step reads them."""
    return dict(zip(NUMERIC, packed.split(1, 1), strict=True))


class FlatStep(nn.Module):
    """Inputs and outputs begin with the leaves of the state. A subclass says how the frame and the result follow."""

    sizes: ClassVar[Mapping[str, tuple[int, int]]]
    """Two examples of each dynamic size, batch and capacity first. The compiler tunes for the first example."""
    lanes: ClassVar[int] = 1
    """The caller's capacity and width are multiples of this, so that no compiled loop needs a remainder."""

    def __init__(self, settings: Settings, optional: OptionalInputs) -> None:
        super().__init__()
        self.settings, self.optional, self.stages = settings, optional, stages_of(settings)
        template = Tracker(settings).init_state(1, 1, optional.embedding_dim)
        self.state_tensors, self.state_of = len(leaves(template)), unflattener(template)

    @property
    def identity(self) -> tuple[object, ...]:
        """What fixes the step's code. Its `repr` is a key for caches."""
        return type(self).__name__, self.settings.structure(), self.optional

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """For examples."""
        return torch.zeros(shape, dtype=dtype, device=self.optional.device)

    def example(self, batch: int, capacity: int, *sizes: int) -> list[Tensor]:
        """Inputs of the right shapes and types, with no detections."""
        return leaves((self.optional.fresh_state(self.settings, batch, capacity), self.example_frame(batch, *sizes)))

    def example_frame(self, batch: int, *sizes: int) -> object:
        """A pytree of the inputs that follow the state."""
        raise NotImplementedError

    def advance(self, state: State, frame: list[Tensor]) -> object:
        """A pytree of the next state and the results."""
        raise NotImplementedError

    def overflow(self, outputs: list[Tensor]) -> int:
        """Read from a step's outputs the most new tracks of a stream that found no slot."""
        raise NotImplementedError

    def unfile(self, inputs: list[Tensor]) -> None:
        """Take back the results that a step wrote into these inputs, so that it can be repeated with other ones."""

    def must_be_eager(self, frame: list[Tensor]) -> bool:
        """Whether only the eager step has the solver for a frame of this size."""
        return False

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        outputs = self.advance(self.state_of(inputs), inputs[self.state_tensors :])
        return [output.contiguous() for output in leaves(outputs)]

    def eager(self, inputs: list[Tensor]) -> list[Tensor]:
        """The `Engine` that needs nothing but PyTorch."""
        with torch.no_grad(), torch.autocast(self.optional.device.type, enabled=False):
            return FlatStep.forward(self, inputs)
