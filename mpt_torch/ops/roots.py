"""A square root that rounds alike in every engine."""

import torch
from torch import Tensor


def sqrt(values: Tensor) -> Tensor:
    """Correctly rounded, as compiled code and ONNX Runtime give it. PyTorch's CPU kernel may miss the last bit."""
    if torch.compiler.is_compiling() or not values.is_cpu:
        return values.sqrt()
    return values.double().sqrt().to(values.dtype)
