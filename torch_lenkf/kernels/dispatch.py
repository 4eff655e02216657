"""Sends each tensor to the backend that suits it: `fused` on the CPU, `foreach` elsewhere."""

import functools
import os
import warnings
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from torch_lenkf.kernels import foreach
from torch_lenkf.kernels.operands import Operands
from torch_lenkf.kernels.philox import Address
from torch_lenkf.kernels.rules import Force, Rule


@functools.cache
def load_fused() -> ModuleType | None:
    """The fused backend, or None where numba is switched off or does not work."""
    if os.environ.get("TORCH_LENKF_FUSED") == "0" or os.environ.get("NUMBA_DISABLE_JIT") == "1":
        return None
    try:
        from torch_lenkf.kernels import fused

        # Numba can import and still be unable to compile.
        fused.normal_draws(Address(0, 0, 0), 1)
    except Exception as error:
        warnings.warn(
            f"numba failed to load ({type(error).__name__}: {error}). Sampling goes on with "
            "the same law on a slower path; set TORCH_LENKF_FUSED=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return fused


def apply(
    rule: Rule,
    operands: Operands,
    coefficients: Sequence[float | Tensor],
    force: Force,
    seed: int,
    step: int,
) -> Tensor:
    """Apply `rule` in place with the noise of `(seed, step)`, and return each chain's tally.

    A coefficient is a number, or a tensor with one entry a chain.
    """
    families = _families(operands.values)
    parts = [operands] if len(families) == 1 else map(operands.select, families)
    tallies = [
        _backend(part.values[0]).apply(rule, part, coefficients, force, seed, step)
        for part in parts
    ]
    return functools.reduce(lambda total, tally: total + tally.to(total), tallies)


def square_sum(tensors: list[Tensor]) -> float:
    """The sum of squares of contiguous tensors: finite only if all their elements are."""
    parts = ([tensors[i] for i in family] for family in _families(tensors))
    return sum(_backend(part[0]).square_sum(part) for part in parts)


def normal_like(like: Tensor, seed: int, step: int, label: int) -> Tensor:
    """The normal draws that `apply` gives a tensor with this label."""
    address = Address(seed, step, label)
    if like.is_cpu and (fused := load_fused()):
        return torch.from_numpy(fused.normal_draws(address, like.numel())).to(like).view_as(like)
    return foreach.normal_like(like, address)


def full_gradient(value: Tensor, gradient: Tensor, force: Force) -> Tensor:
    """The gradient that `apply` gives a rule, as a new tensor."""
    total = force.scale * gradient
    if force.prior_scale:
        total.add_(foreach.evaluate_pull(force.pull, value), alpha=force.prior_scale)
    return total


def _backend(tensor: Tensor) -> ModuleType:
    return (tensor.is_cpu and load_fused()) or foreach


def _families(tensors: list[Tensor]) -> list[list[int]]:
    """The positions of the tensors, grouped by device and dtype."""
    families: dict[object, list[int]] = {}
    for position, tensor in enumerate(tensors):
        families.setdefault((tensor.is_cpu or tensor.device, tensor.dtype), []).append(position)
    return list(families.values())
