"""The backend for any device, and for a CPU without numba: rules run on `torch._foreach` ops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from torch_lenkf.kernels.operands import Operands
from torch_lenkf.kernels.philox import Address, derive_seed, normal_draws
from torch_lenkf.kernels.rules import Force, Pull, Rule

_OPERATIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: torch._foreach_add,
    np.subtract: torch._foreach_sub,
    np.multiply: torch._foreach_mul,
    np.divide: torch._foreach_div,
    np.minimum: torch._foreach_clamp_max,
    np.maximum: torch._foreach_clamp_min,
    np.negative: torch._foreach_neg,
    np.sqrt: torch._foreach_sqrt,
    np.exp: torch._foreach_exp,
    np.expm1: torch._foreach_expm1,
    np.sign: torch._foreach_sign,
}


class TensorList(NDArrayOperatorsMixin):
    """Tensors that take arithmetic and NumPy's functions as if they were one number."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = list(tensors)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not isinstance(inputs[0], TensorList):
            # A foreach op wants its list first.
            if ufunc is np.subtract:
                return -self + inputs[0]
            if ufunc is np.divide:
                return TensorList(torch._foreach_reciprocal(self.tensors)) * inputs[0]
            inputs = inputs[::-1]
        arguments = [x.tensors if isinstance(x, TensorList) else float(x) for x in inputs]
        return TensorList(_OPERATIONS[ufunc](*arguments))


def apply(
    rule: Rule,
    operands: Operands,
    coefficients: Sequence[float | Tensor],
    force: Force,
    seed: int,
    step: int,
) -> Tensor:
    """Apply `rule` in place, and return each chain's tally."""
    like = operands.values[0]
    value = _by_chain(operands.values, operands.chains)
    state: list[Any] = [_by_chain(slot, operands.chains) for slot in operands.slots]
    gradient = force.scale * _by_chain(operands.gradients, operands.chains)
    if force.prior_scale:
        offset = value - _by_chain(operands.centres, operands.chains) if operands.centres else value
        pull = force.pull.formula(offset, force.pull.coefficients)
        gradient = gradient + force.prior_scale * pull
    noise = None
    if rule.noisy:
        labelled = zip(operands.labels, value.tensors, strict=True)
        noise = TensorList([normal_like(x, Address(seed, step, label)) for label, x in labelled])
    k = [
        TensorList([c.to(like).reshape(-1, 1)] * len(value.tensors)) if isinstance(c, Tensor) else c
        for c in coefficients
    ]

    first, second = [*state, None, None][:2]
    *updated, tally = rule.formula(value, gradient, noise, first, second, k)
    if rule.writes:
        for old, new in zip([value, *state], updated, strict=False):
            torch._foreach_copy_(old.tensors, new.tensors)
    return torch.stack([tensor.sum(1) for tensor in tally.tensors]).sum(0)


def square_sum(tensors: list[Tensor]) -> float:
    """The sum of squares of all elements."""
    return torch.stack(torch._foreach_norm(tensors)).square().sum().item()


def evaluate_pull(pull: Pull, value: Tensor) -> Tensor:
    """A prior's pull on one tensor."""
    return pull.formula(TensorList([value]), pull.coefficients).tensors[0]


def normal_like(like: Tensor, address: Address) -> Tensor:
    """The normal draws at `address`, in the shape of `like`."""
    if like.device.type == "cpu":
        return torch.from_numpy(normal_draws(address, like.numel())).to(like).view(like.shape)
    return torch.empty_like(like).normal_(generator=device_generator(like.device, address))


def device_generator(device: torch.device | str, address: Address) -> torch.Generator:
    """Torch's own generator for `device`, keyed by `address`."""
    return torch.Generator(device).manual_seed(derive_seed(address))


def _by_chain(tensors: Sequence[Tensor], chains: int) -> Any:
    return TensorList([tensor.view(chains, tensor.numel() // chains) for tensor in tensors])
