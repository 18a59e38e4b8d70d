"""Several processes under `torchrun` that compute what one would."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.modules.batchnorm import _BatchNorm


def rank() -> int:
    """This process's number, from 0."""
    return distributed.get_rank() if distributed.is_initialized() else 0


def count() -> int:
    """How many processes train together."""
    return distributed.get_world_size() if distributed.is_initialized() else 1


@contextmanager
def joined(device_name: str) -> Iterator[torch.device]:
    """Join the other processes, if `torchrun` started any, and give this one's device."""
    device = torch.device(device_name)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or distributed.is_initialized():
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if sys.platform == "linux" and os.environ.get("MASTER_ADDR") in ("127.0.0.1", "localhost"):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # else it listens on the address of the host's name
    distributed.init_process_group(distributed.get_default_backend_for_device(device))
    try:
        yield device
    finally:
        distributed.destroy_process_group()


class _Average(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total / count()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return average(gradients[0])


def average(values: Tensor) -> Tensor:
    """The mean of a tensor over the processes, with gradients. Every process must call it."""
    return values if count() == 1 else _Average.apply(values)


class _SharedBatchNorm(_BatchNorm):
    """Batch norm with the statistics of the whole batch. `SyncBatchNorm` does this on GPUs only."""

    def forward(self, values: Tensor) -> Tensor:
        if not self.training:
            return super().forward(values)
        last = values.movedim(1, -1).to(torch.promote_types(values.dtype, torch.float32))
        axes = tuple(range(last.dim() - 1))
        size = average(last.new_tensor(last.numel() / self.num_features))
        mean = average(last.sum(axes)) / size
        centred = last - mean
        variance = average(centred.square().sum(axes)) / size
        if self.running_mean is not None and self.running_var is not None and self.num_batches_tracked is not None:
            self.num_batches_tracked.add_(1)
            momentum = 1 / int(self.num_batches_tracked) if self.momentum is None else self.momentum
            unbiased = variance * size / (size - 1 / count())
            self.running_mean.lerp_(mean.detach(), momentum)
            self.running_var.lerp_(unbiased.detach(), momentum)
        normal = centred * torch.rsqrt(variance + self.eps)
        return (normal * self.weight + self.bias if self.affine else normal).movedim(-1, 1).to(values.dtype)

    def _check_input_dim(self, values: Tensor) -> None:
        """Any number of dimensions will do."""


def replicated(model: nn.Module, device: torch.device) -> nn.Module:
    """`model`, with its gradients and batch-norm statistics taken over all processes."""
    if count() == 1:
        return model
    if device.type == "cuda":
        nn.SyncBatchNorm.convert_sync_batchnorm(model)
    else:
        for module in model.modules():
            if isinstance(module, _BatchNorm):
                module.__class__ = _SharedBatchNorm
    return nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
