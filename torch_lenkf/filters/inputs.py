"""Turn what users hand to a filter (lists, arrays, data frames, tensors) into tensors."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str = "the value") -> Tensor:
    """Return real numbers as a tensor. Python floats keep all their digits; gaps become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, Tensor):
        try:
            # A copy: torch cannot share an array that is read-only or has negative strides.
            value = torch.from_numpy(_fill_gaps(np.array(value)))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be an array of numbers, with NaN for any that are missing; "
                f"got a {type(value).__name__} that is not"
            ) from error
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    return value


def as_floating(value: Any, name: str = "the value") -> Tensor:
    """Return real numbers as a floating-point tensor."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.double()


def _fill_gaps(array: np.ndarray) -> np.ndarray:
    """Read None, and the NA of pandas, as NaN among numbers. Leave any other array as it is."""
    if array.dtype != object or array.ndim == 0:
        return array
    items = [np.nan if item is None or str(item) == "<NA>" else item for item in array.flat]
    if not all(isinstance(item, Real) for item in items):
        return array
    return np.array(items).reshape(array.shape)
