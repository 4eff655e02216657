"""Step-size schedules from the sampling literature. Torch's own schedulers work as well.

These count optimizer steps: call `scheduler.step()` after every `sampler.step()`. Under Lightning
return them with `"interval": "step"`.
"""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_lenkf.errors import (
    require_count,
    require_fraction,
    require_non_negative,
    require_positive,
)

__all__ = ["Cyclical", "Polynomial"]


class Polynomial(LRScheduler):
    """A constant step for `hold` steps, then polynomial decay.

        lr_t = lr / max(1, t / hold) ** power,   t = 1, 2, ...

    With `power` in (0.5, 1] the bias of a Langevin sampler vanishes in the limit.

    Source: Zhang, Song and Liang, section 4. Their `c / max(t0, t) ** w` has `hold = t0`,
    `power = w` and a first step of `c / t0 ** w`.

    Args:
        optimizer: A sampler, or any optimizer.
        power: The exponent of the decay.
        hold: The step after which the decay starts.
        last_epoch: As in torch's schedulers.
    """

    def __init__(
        self, optimizer: Optimizer, power: float = 0.6, hold: float = 1, last_epoch: int = -1
    ) -> None:
        require_non_negative("power", power)
        require_positive("hold", hold)
        self.power, self.hold = power, hold
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        """Each group's step size for the next step."""
        factor = max(1.0, (self.last_epoch + 1) / self.hold) ** -self.power
        return [lr * factor for lr in self.base_lrs]


class Cyclical(LRScheduler):
    """Cosine cycles, each of which first explores without noise and then samples.

        lr_t = lr * (floor + (1 - floor) * (1 + cos(pi * r)) / 2),   r = (t mod period) / period

    While `r < explore` a sampler runs at temperature 0, and `sampler.exploring` is true. The
    large steps carry the chain to another mode, and the small ones sample that mode. Modes are
    not visited in proportion to their mass, so this trades exactness for diversity. The noise
    comes back when anything else changes `lr`, such as the next scheduler of a `SequentialLR`.

    Source: Zhang, Li, Zhang, Chen and Wilson (2020), "Cyclical stochastic gradient MCMC for
    Bayesian deep learning".

    Args:
        optimizer: A sampler, or any optimizer.
        period: The number of steps in a cycle.
        explore: The fraction of each cycle that runs without noise.
        floor: The smallest step, as a fraction of the largest.
        last_epoch: As in torch's schedulers.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        period: int,
        explore: float = 0.5,
        floor: float = 0.0,
        last_epoch: int = -1,
    ) -> None:
        require_count("period", period)
        require_fraction("explore", explore, zero=True)
        require_fraction("floor", floor, zero=True, one=True)
        self.period, self.explore, self.floor = period, explore, floor
        super().__init__(optimizer, last_epoch)

    @property
    def exploring(self) -> bool:
        """Whether the next step belongs to the exploring phase."""
        return self._phase() < self.explore

    def get_lr(self) -> list[float | Tensor]:
        """Each group's step size for the next step."""
        cosine = (1 + math.cos(math.pi * self._phase())) / 2
        rates = [lr * (self.floor + (1 - self.floor) * cosine) for lr in self.base_lrs]
        # Set here, not in step(), because SequentialLR starts a scheduler without calling that.
        for group, lr in zip(self.optimizer.param_groups, rates, strict=True):
            group.update(exploring=self.exploring, exploring_lr=lr)
        return rates

    def _phase(self) -> float:
        return self.last_epoch % self.period / self.period
