"""Functions of a large matrix that is known only by its products with vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

MAX_DEGREE = 20_000

_TERMS_BETWEEN_CHECKS = 8

RowMap = Callable[[Tensor], Tensor]


def apply_shifted(function: RowMap, multiply: RowMap, rows: Tensor) -> Tensor:
    """Return ``function(I + M) v`` for each row ``v``, to half of the dtype's digits.

    A Chebyshev polynomial stands in for the function. It needs an upper bound on the eigenvalues
    of ``M``, which is guessed, and raised if the recurrence shows it to be too low.

    Args:
        function: acts on eigenvalues, and is smooth for positive ones: a reciprocal, say. It maps
            ``[k]`` to ``[k]``, or to ``[rows, k]`` if each row has a function of its own.
        multiply: multiplies rows by ``M``, which is symmetric and positive semi-definite.
        rows: ``[..., rows, n]``.
    """
    product = multiply(rows)
    if not product.any():
        return function(rows.new_ones(1)) * (rows + product)
    # Sums of tensors that lie differently in memory are several times slower.
    rows = torch.empty_like(product).copy_(rows)
    bound = 4 * (_length(product) / _length(rows)).nan_to_num(0.0, math.inf).max().item()
    while True:
        coefficients = _coefficients(function, bound, torch.finfo(rows.dtype).eps ** 0.5)
        result = _sum_series(coefficients.to(rows), multiply, bound, rows, product)
        if result is not None:
            return result
        bound *= 2


def _length(rows: Tensor) -> Tensor:
    return rows.detach().square().sum(-1).sqrt()


def _coefficients(function: RowMap, bound: float, tolerance: float) -> Tensor:
    """Expand the function in Chebyshev polynomials over ``[1, 1 + bound]``."""
    # The singularity at zero sets how fast the coefficients fall.
    decay = 2 * math.atanh(1 / math.sqrt(1 + max(bound, 1e-8)))
    digits = math.log((1 + bound) / tolerance)
    if not digits <= MAX_DEGREE * decay:
        raise torch.linalg.LinAlgError(
            f"the ensemble's variance is about {bound:.1g} times that of the noise, too much for "
            "the iterative solver of large states: use more noise, or rescale the problem"
        )
    count = max(2, math.ceil(digits / decay))
    angles = torch.arange(2 * count, dtype=torch.float64) * math.pi / count
    coefficients = torch.fft.rfft(function(1 + bound * (1 + angles.cos()) / 2)).real / count
    coefficients[..., 0] /= 2
    return coefficients[..., :count]


def _sum_series(
    coefficients: Tensor, multiply: RowMap, bound: float, rows: Tensor, product: Tensor
) -> Tensor | None:
    """Sum the series, or return None if ``M`` has an eigenvalue above the bound."""
    # Within the interval no Chebyshev polynomial exceeds 1, so a term that grows gives it away.
    limit = 1.5 * _length(rows)
    first, second, *later = coefficients.split(1, -1)
    previous, current = rows, 2 / bound * product - rows
    total = previous * first + current * second
    for count, coefficient in enumerate(later, 1):
        following = (4 / bound * multiply(current)).sub_(current, alpha=2).sub_(previous)
        due = count % _TERMS_BETWEEN_CHECKS == 0 or count == len(later)
        if due and not (_length(following) <= limit).all():
            return None
        total.addcmul_(following, coefficient)
        previous, current = current, following
    return total
