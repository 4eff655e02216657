"""Sampling on all rows: MCLMC."""

import math
import sys
from typing import Any

from torch import Tensor

from torch_lenkf.auto._network.dynamics import Sampling
from torch_lenkf.samplers.base import Sampler
from torch_lenkf.samplers.mclmc import MCLMC

_PERSISTENCE = 300
# The relative error of a normal posterior's variance is this times the cube root of the
# energy variance.
_BIAS_AT_UNIT_VARIANCE = 0.3
# The energy variance starts this many times too high, and is right after this share of the warm-up.
_FIRST_EXCESS, _SETTLED_AT = 3.0, 0.8


class Microcanonical(Sampling):
    """Each chain tunes its own step, to an energy variance that falls during the warm-up."""

    gradients_per_step = 2

    def _build(self, groups: list[dict[str, Any]], **options: Any) -> Sampler:
        options.update(warmup=sys.maxsize, persistence=_PERSISTENCE, precondition=False)
        sampler = MCLMC(groups, 1e-4, **options)
        # The verdict reports the steps that were undone.
        sampler._has_warned = True
        self._frozen_at = 0
        return sampler

    def run(self, steps: int) -> Tensor:
        """Take up to `window` steps, and return each chain's mean loss over them."""
        losses = super().run(steps)
        self.moves = (self.sampler.steps - self._frozen_at) * self.chains.chains
        self.undone = int(self.sampler.diagnostics()["undone"].sum())
        return losses

    def adapt(self, bias: float, progress: float) -> None:
        """Set the energy variance for this bias, after a share `progress` of the warm-up."""
        excess = _FIRST_EXCESS ** max(0.0, 1 - progress / _SETTLED_AT)
        self._set(energy_variance=excess * (bias / _BIAS_AT_UNIT_VARIANCE) ** 3)

    def shorten(self, factor: float) -> None:
        """Make the step so short that its bias falls by `factor`."""
        self._set(energy_variance=self._energy_variance / factor**3)

    def freeze(self) -> None:
        """End the tuning."""
        self._frozen_at = self.sampler.steps
        self._set(warmup=self._frozen_at)

    def bias(self) -> float:
        """The error in a variance that this energy variance would cause in a normal posterior."""
        return _BIAS_AT_UNIT_VARIANCE * self._energy_variance ** (1 / 3)

    def settings(self) -> dict[str, float]:
        """What `posterior.info` keeps."""
        step = float(self.sampler.diagnostics()["step_size"].median())
        return {"step": step, "momentum": math.exp(-1 / _PERSISTENCE)}

    @property
    def _energy_variance(self) -> float:
        return self.sampler.param_groups[0]["energy_variance"]
