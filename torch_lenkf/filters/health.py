"""Messages that name the stage, and checks that a filter still follows its data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_lenkf.errors import DivergenceError, SamplerWarning
from torch_lenkf.filters.observation import Observation

# A healthy filter's squared innovations average their predicted variance.
_SURPRISE_LIMIT = 9.0
_SURPRISE_STAGES = 5


@contextmanager
def at_stage(stage: int) -> Iterator[None]:
    """Put the stage's number before the message of an error raised inside."""
    try:
        yield
    except DivergenceError as error:
        error.step = stage
        error.args = (f"stage {stage}: {error}",)
        raise
    except torch.linalg.LinAlgError as error:
        raise DivergenceError(
            f"stage {stage}: {error}. The ensemble may have blown up, or be far wider than the "
            "noise, for which a float64 initial_mean helps",
            step=stage,
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"stage {stage}: {error.args[0]}",)
        raise


class Watch:
    """Warns, once for each cause, when an ensemble has collapsed."""

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._surprising_stages = 0
        self._checks_to_skip = 0

    def warn(self, stage: int, cause: str, detail: str) -> None:
        """Warn, unless this cause has been reported before."""
        if cause not in self._warned:
            warnings.warn(f"stage {stage}: {cause}: {detail}", SamplerWarning, stacklevel=2)
            self._warned.add(cause)

    def check_spread(self, stage: int, draws: Tensor) -> None:
        """Warn if the members are equal to within rounding."""
        rounding = 4 * torch.finfo(draws.dtype).eps
        # Two numbers settle it for nearly every ensemble, at a fraction of the cost.
        corner = (0,) * (draws.ndim - 2)
        first, last = draws[(*corner, 0, 0)].item(), draws[(*corner, -1, 0)].item()
        if abs(first - last) > rounding * abs(first):
            return
        if torch.allclose(draws, draws[..., :1, :], rtol=rounding, atol=0):
            self.warn(
                stage,
                "the ensemble has collapsed",
                "its members are all equal, so data can no longer move it. Give the model "
                "process noise or an initial covariance, or use inflation",
            )

    def check_forecast(self, stage: int, predicted: Tensor, observation: Observation) -> None:
        """Warn if Gaussian data fall far outside the forecast, stage after stage."""
        if observation.likelihood is not None:
            return
        if self._checks_to_skip:
            self._checks_to_skip -= 1
            return
        centre = predicted.mean(-2, keepdim=True)
        expected = (predicted - centre).square_().mean(-2)
        expected = expected + observation.noise.diagonal(observation.size)
        surprise = ((observation.values - centre.squeeze(-2)).square_() / expected).mean().item()
        if surprise <= _SURPRISE_LIMIT:
            # The check is a tenth of a small filter's work, and a collapse lasts.
            self._surprising_stages, self._checks_to_skip = 0, _SURPRISE_STAGES - 1
            return
        self._surprising_stages += 1
        if self._surprising_stages >= _SURPRISE_STAGES:
            self.warn(
                stage,
                "the ensemble has collapsed away from the data",
                f"for {_SURPRISE_STAGES} stages its forecast errors have been far larger than it "
                f"expects, now {surprise**0.5:.1f} times. Use a taper, inflation or more "
                "members, or check the model's noise",
            )
