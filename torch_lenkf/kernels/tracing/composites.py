"""Activations, losses and other operators of torch, written in terms of the basic ones."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lenkf.kernels.tracing.graph import NotCompilableError
from torch_lenkf.kernels.tracing.lowering import gate, lowers

_NONE, _MEAN, _SUM = range(3)
_LARGEST_WHOLE_POWER = 8


def _reduced(losses: Tensor, reduction: int) -> Tensor:
    return {_NONE: losses, _MEAN: losses.mean(), _SUM: losses.sum()}[reduction]


def _like(value: Any, reference: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else reference.new_full((), value)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else torch.maximum(x, _like(min, x))
    return x if max is None else torch.minimum(x, _like(max, x))


def _power(base: Any, exponent: Any) -> Tensor:
    if isinstance(exponent, Tensor) and type(exponent) is Tensor and exponent.ndim == 0:
        exponent = exponent.item()
    if isinstance(exponent, Tensor):
        return (exponent * _like(base, exponent).log()).exp()
    if exponent == int(exponent) and abs(exponent) <= _LARGEST_WHOLE_POWER:
        whole = math.prod([base] * abs(int(exponent)), start=torch.ones_like(base))
        return whole if exponent >= 0 else 1 / whole
    return base.sqrt() if exponent == 0.5 else (exponent * base.log()).exp()


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    scaled = beta * x
    smooth = (scaled.clamp(min=0) + (-scaled.abs()).exp().log1p()) / beta
    return torch.where(scaled > threshold, x, smooth)


def _log_sigmoid(x: Tensor) -> Tensor:
    return -_softplus(-x, threshold=math.inf)


def _leaky_relu(x: Any, negative_slope: float = 0.01) -> Tensor:
    if negative_slope >= 0:
        return gate(x, negative_slope)
    return torch.where(x > 0, x, negative_slope * x)


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    below = alpha * ((input_scale * x.clamp(max=0)).exp() - 1)
    return scale * torch.where(x > 0, x, below)


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return x * (math.sqrt(8 / math.pi) * (x + 0.044715 * x**3)).sigmoid()
    return x * (1 + (x / math.sqrt(2)).erf()) / 2


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total * (total.numel() / x.numel())


def _log_sum_exp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    top = x.detach().amax(dim, keepdim=True)
    result = (x - top).exp().sum(dim, keepdim=True).log() + top
    return result if keepdim else result.squeeze(dim)


def _log_softmax(x: Tensor, dim: int, half_to_float: bool = False) -> Tensor:
    return x - _log_sum_exp(x, dim, keepdim=True)


def _any(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return x.sum(dim, keepdim) > 0


def _all(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return ~_any(~x, dim, keepdim)


def _layer_norm(x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float) -> Any:
    axes = list(range(-len(shape), 0))
    mean = x.mean(axes, keepdim=True)
    scale = ((x - mean).square().mean(axes, keepdim=True) + eps).rsqrt()
    result = (x - mean) * scale * (1 if weight is None else weight)
    return result + (0 if bias is None else bias), mean, scale


def _pad(x: Tensor, pad: list[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True), start=1):
        moved = x.movedim(-axis, 0)
        ends = [x.new_full((count, *moved.shape[1:]), value) for count in (before, after)]
        x = torch.cat([ends[0], moved, ends[1]]).movedim(0, -axis)
    return x


def _nll_loss(x: Tensor, target: Tensor, weight: Any, reduction: int, ignore_index: int) -> Any:
    """A row whose label is ignored gets NaN, since the mean would not count it."""
    if weight is not None:
        raise NotCompilableError("class weights have no compiled form")
    losses = -x.gather(-1, target.unsqueeze(-1)).squeeze(-1)
    losses = losses.masked_fill(target == ignore_index, math.nan)
    return _reduced(losses, reduction), x.new_full((), target.numel())


def _logistic_loss(
    x: Tensor, target: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = _MEAN
) -> Tensor:
    factor = 1 if pos_weight is None else 1 + (pos_weight - 1) * target
    losses = (1 - target) * x - factor * _log_sigmoid(x)
    return _reduced(losses if weight is None else weight * losses, reduction)


def _huber_loss(x: Tensor, target: Tensor, reduction: int = _MEAN, delta: float = 1) -> Tensor:
    error = (x - target).abs()
    losses = torch.where(error < delta, error.square() / 2, delta * (error - delta / 2))
    return _reduced(losses, reduction)


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    largest = torch.finfo(x.dtype).max
    x = x.masked_fill(x.isnan(), nan or 0)
    x = x.masked_fill(x == math.inf, largest if posinf is None else posinf)
    return x.masked_fill(x == -math.inf, -largest if neginf is None else neginf)


def _remainder(x: Tensor, divisor: Any) -> Tensor:
    remainder = x - divisor * (x / divisor).trunc()
    return torch.where(remainder * divisor < 0, remainder + divisor, remainder)


def _as_mask(x: Any) -> Any:
    if getattr(x, "dtype", torch.bool) != torch.bool:
        raise NotCompilableError("logic on numbers has no compiled form")
    return x


_COMPOSITES: dict[str, Callable[..., Any]] = {
    "abs": lambda x: torch.maximum(x, -x),
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addmv": lambda bias, matrix, x, beta=1, alpha=1: beta * bias + alpha * (matrix @ x),
    "all _is_all_true": _all,
    "any _is_any_true": _any,
    "binary_cross_entropy_with_logits": _logistic_loss,
    "bitwise_and logical_and": lambda a, b: _as_mask(a) * _as_mask(b),
    "bitwise_not logical_not": lambda x: _as_mask(x) == 0,
    "bitwise_or logical_or": lambda a, b: _as_mask(a) + _as_mask(b),
    "clamp clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "constant_pad_nd": _pad,
    "dot": lambda a, b: (a * b).sum(),
    "elu": _elu,
    "embedding": lambda table, index, *_: table[index],
    "ge": lambda a, b: torch.gt(a, b) | torch.eq(a, b),
    "gelu": _gelu,
    "gt": lambda a, b: torch.lt(_like(b, a + 0.0), a),
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "huber_loss": _huber_loss,
    "isnan": lambda x: x != x,
    "le": lambda a, b: torch.lt(a, b) | torch.eq(a, b),
    "leaky_relu": _leaky_relu,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), x),
    "logaddexp": lambda a, b: _log_sum_exp(torch.stack(torch.broadcast_tensors(a, b)), 0),
    "logsumexp": _log_sum_exp,
    "masked_fill": lambda x, mask, value: torch.where(mask, _like(value, x), x),
    "mean": _mean,
    "minimum": lambda a, b: -torch.maximum(-a, -b),
    "mish": lambda x: x * _softplus(x).tanh(),
    "mse_loss": lambda x, target, reduction=_MEAN: _reduced((x - target).square(), reduction),
    "mv": lambda matrix, x: (matrix @ x[:, None])[:, 0],
    "nan_to_num": _nan_to_num,
    "native_layer_norm": _layer_norm,
    "ne": lambda a, b: ~(a == b),
    "neg": lambda x: x * -1,
    "nll_loss_forward": _nll_loss,
    "pow": _power,
    "reciprocal": lambda x: torch.ones_like(x) / x,
    "relu": lambda x: gate(x, 0.0),
    "remainder": _remainder,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "rsub": lambda a, b, alpha=1: b + a * -alpha,
    "silu": lambda x: x * x.sigmoid(),
    "softplus": _softplus,
    "xlogy": lambda a, b: torch.where(_like(a, b) == 0, 0.0, a * _like(b, a).log()),
    "_log_softmax": _log_softmax,
    "_softmax": lambda x, dim, half_to_float=False: _log_softmax(x, dim).exp(),
}


def _register(names: str, function: Callable[..., Any]) -> None:
    lowers(*names.split())(lambda operator, *args, **options: function(*args, **options))


for _names, _function in _COMPOSITES.items():
    _register(_names, _function)
