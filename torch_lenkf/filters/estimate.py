"""What a filter returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torch_lenkf.errors import require_fraction


@dataclass(frozen=True)
class Estimate:
    """The distribution of each component, at one stage or, along a first axis, at several.

    Attributes:
        mean: ``[p]``, or ``[stages, p]``.
        variance: of the same shape.
        draws: ``[draws, p]`` or ``[stages, draws, p]``, equally weighted; or None where the
            filter has none, or was not asked to keep them.
    """

    mean: Tensor
    variance: Tensor
    draws: Tensor | None = None

    @classmethod
    def from_draws(cls, draws: Tensor) -> "Estimate":
        """Summarise an ensemble ``[..., draws, p]``."""
        mean = draws.mean(-2)
        squares = (draws - mean.unsqueeze(-2)).square_().sum(-2)
        return cls(mean, squares / (draws.shape[-2] - 1), draws)

    @classmethod
    def stack(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        """Join the estimates of several stages."""
        draws = [estimate.draws for estimate in estimates if estimate.draws is not None]
        return cls(
            torch.stack([estimate.mean for estimate in estimates]),
            torch.stack([estimate.variance for estimate in estimates]),
            torch.stack(draws) if len(draws) == len(estimates) else None,
        )

    def __getitem__(self, stages: int | slice) -> "Estimate":
        """Return some of the stages of a series."""
        draws = None if self.draws is None else self.draws[stages]
        return Estimate(self.mean[stages], self.variance[stages], draws)

    @property
    def std(self) -> Tensor:
        """The standard deviation."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the ends of the central interval of a normal law with this mean and variance."""
        require_fraction("level", level)
        half_width = NormalDist().inv_cdf((1 + level) / 2) * self.std
        return self.mean - half_width, self.mean + half_width

    def rmse(self, truth: Tensor) -> Tensor:
        """Return the root mean squared error of the mean, for each stage."""
        return (self.mean - truth).square().mean(-1).sqrt()

    def coverage(self, truth: Tensor, level: float = 0.95) -> Tensor:
        """Return the share of components whose interval holds the truth, for each stage."""
        lower, upper = self.interval(level)
        return ((lower <= truth) & (truth <= upper)).to(self.mean.dtype).mean(-1)
