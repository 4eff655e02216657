"""What a posterior learns from the sampler that moves its model."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_lenkf.chains import samplers_of
from torch_lenkf.errors import SamplerWarning


class Origin:
    """Follows the sampler from one draw to the next, without being given it."""

    def __init__(self) -> None:
        self._steps: dict[int, int] = {}  # Of each sampler at the last draw, by its identity.
        self._unmoved = self._has_warned = False

    def note(self, tensors: Iterable[Tensor], info: dict[str, Any], draws: int) -> None:
        """Write into `info` the temperature at which the next draw of `tensors` was sampled."""
        samplers = [sampler for sampler in samplers_of(tensors) if sampler.steps]
        moved = [sampler for sampler in samplers if sampler.steps != self._steps.get(id(sampler))]
        # Before the first draw, an older sampler may have done the fitting at another temperature.
        active = moved if self._steps else moved[-1:]
        self._unmoved = bool(samplers and draws) and not moved
        self._steps = {id(sampler): sampler.steps for sampler in samplers}
        found = [float(group["temperature"]) for each in active for group in each.param_groups]
        if found:
            _note_temperatures(found, info, draws)

    def warn_if_unmoved(self) -> None:
        """Say, once, that the last draw repeats the one before it."""
        if self._unmoved and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The weights have not moved since the last draw, so draws repeat and burn_in "
                "counts too fast. Call collect() once for each step of the sampler; under "
                "accelerate, only if accelerator.sync_gradients.",
                SamplerWarning,
                stacklevel=3,
            )


def _note_temperatures(found: list[float], info: dict[str, Any], draws: int) -> None:
    earlier = info.pop("temperature_range", [info.get("temperature", 1.0)])
    seen = [*found, *earlier] if draws else found
    if set(seen) != {1} or "temperature" in info:
        info["temperature"] = max(found, key=lambda temperature: abs(temperature - 1))
    if min(seen) != max(seen):
        info["temperature_range"] = [min(seen), max(seen)]
