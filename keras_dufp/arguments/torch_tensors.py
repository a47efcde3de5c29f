"""Recognises and reads PyTorch's tensors, without importing PyTorch."""

import sys
from typing import Any

import numpy as np


def is_torch(value: Any) -> bool:
    # Whoever holds such a tensor has imported torch.
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def to_numpy(name: str, tensor: Any) -> np.ndarray:
    """The entries, on the CPU and without a gradient. They may share the tensor's memory."""
    torch = sys.modules["torch"]
    # NumPy lacks most of the narrow types.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.dtype == torch.complex32:
        tensor = tensor.cfloat()
    try:
        return tensor.numpy(force=True)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"`{name}` must be a dense torch tensor that holds its values. Sparse and meta tensors "
            f"do not, nor do those inside the transforms of `torch.func`. PyTorch says: {error}"
        ) from None
