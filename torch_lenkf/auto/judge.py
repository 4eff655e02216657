"""The measurements behind a verdict."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lenkf.auto.chains import Chains
from torch_lenkf.auto.preconditioners import Dense
from torch_lenkf.auto.start import Start
from torch_lenkf.auto.verdict import Verdict
from torch_lenkf.posterior import Posterior
from torch_lenkf.posterior.diagnostics import ess_bulk, ess_tail, r_hat

_WATCHED_PARAMETERS = 500
_WATCHED_ROWS = 32
_DIVERGENT_SHARE = 1e-3
_INTERRUPTED = "The run was interrupted: these are the draws so far."


class Standard(NamedTuple):
    """What a run has to reach."""

    judged_on: str
    r_hat: float
    ess: float


# Predictions are averaged and not tabulated, so they need fewer draws than parameters do.
_STANDARDS = {True: Standard("parameters", 1.05, 400), False: Standard("predictions", 1.1, 50)}


class Mixing(NamedTuple):
    """How well the draws mix.

    Attributes:
        apart: Whether the chains disagree although each has settled by itself.
    """

    r_hat: float = math.nan
    ess: float = math.nan
    apart: bool = False


class Judge:
    """Watches frozen chains, and gives the verdict on their draws."""

    def __init__(self, start: Start) -> None:
        self.start = start
        self.chains: Chains = start.warmup.chains
        self.standard = _STANDARDS[start.identified]
        self.improper = start.improper_parameter()
        self.mixing = Mixing()
        target, generator = self.chains.target, self.chains.noise.generator()
        self._rows = torch.randperm(target.size, generator=generator)[:_WATCHED_ROWS]
        self._watched = torch.randperm(len(target.start), generator=generator)[:_WATCHED_PARAMETERS]
        shape = self.chains.preconditioner
        self._virial = _Virial(self.chains, shape) if isinstance(shape, Dense) else None

    def watch(self) -> None:
        """Take note of the chains' present state."""
        if self._virial is not None:
            self._virial.add()

    def measure(self, posterior: Posterior) -> None:
        """Update `mixing` from all draws so far."""
        if posterior.draws < 4:
            return
        series = torch.cat([self._series(block) for block in posterior.blocks()], dim=1)
        spared = 0.0 if self.start.identified else 0.1
        # A coordinate that never moved has no R-hat, and has not mixed.
        worst = float(r_hat(series).nan_to_num(1e6, 1e6).quantile(1 - spared))
        ess = float(torch.minimum(ess_bulk(series), ess_tail(series)).quantile(spared))
        apart = self.start.identified and worst > 1.2 and _each_settled(series)
        self.mixing = Mixing(worst, ess, apart)

    def verdict(self, draws: int, interrupted: bool) -> Verdict:
        """The verdict as of the last `measure`, on `draws` draws a chain."""
        chains, tolerance = self.chains, self.start.warmup.tolerance
        bias = chains.pace.bias
        # The identity behind the virial fails at a wall, and where chains have not mixed.
        if self._virial is not None and self._has_mixed() and not chains.blocked:
            bias = max(bias, self._virial.error())
        problems = {"interrupted": _INTERRUPTED} if interrupted else {}
        problems.update(self._mixing_problem(draws))
        if (share := chains.share(chains.divergent)) > _DIVERGENT_SHARE:
            problems["divergent"] = (
                f"{share:.1%} of the steps diverged and were undone, so narrow parts of the "
                f"posterior are missed. Pass tolerance={tolerance / 4:.2g}; sample a scale by its "
                "logarithm, and write group effects as that scale times standard normals."
            )
        if bias > 3 * tolerance:
            problems["biased"] = (
                f"The steps distort a variance by about {bias:.0%}. Pass "
                f"tolerance={tolerance / 4:.2g}, or a larger batch_size."
            )
        return Verdict(self.mixing.r_hat, self.mixing.ess, bias, self.standard.judged_on, problems)

    def _has_mixed(self) -> bool:
        return self.mixing.r_hat <= self.standard.r_hat and self.mixing.ess >= self.standard.ess

    def _mixing_problem(self, draws: int) -> dict[str, str]:
        if self.improper is not None:
            return {
                "improper": f"The posterior seems improper: nothing keeps {self.improper} from "
                "drifting without bound. Give it a prior, or drop inputs that repeat others or "
                "that separate the classes."
            }
        modes = len(self.start.modes)
        unvisited = modes > len(self.chains.points)
        if self.mixing.apart or unvisited or (modes > 1 and not self._has_mixed()):
            return {
                "separated_modes": "The chains sit in separated modes and do not cross between "
                "them, so the modes' weights are arbitrary. Break the symmetry with a prior or a "
                "constraint, or pass identified=False if only predictions matter."
            }
        if self._has_mixed():
            return {}
        return {
            "too_short": f"The run is too short: it needs R-hat at most {self.standard.r_hat} and "
            f"ESS at least {self.standard.ess}. Pass draws={max(4 * draws, 200)} or more, and "
            "if R-hat stays high, a longer warmup."
        }

    def _series(self, block: dict[str, Tensor]) -> Tensor:
        target = self.chains.target
        points = target.layout.flatten(block)
        if self.start.identified:
            return points[..., self._watched]
        losses = target.row_losses(points.flatten(0, 1).to(self.chains.points), self._rows)
        return losses.unflatten(0, points.shape[:2])


def verdict_without_draws() -> Verdict:
    """The verdict on a run that was interrupted before it began to sample."""
    problems = {"interrupted": "The run was interrupted during warm-up, so there are no draws."}
    return Verdict(math.nan, math.nan, math.nan, "parameters", problems)


def _each_settled(series: Tensor) -> bool:
    """Say whether, in the coordinate on which they differ most, each chain has mixed alone."""
    if series.shape[1] < 50:
        return False
    worst = series[..., r_hat(series).nan_to_num(0).argmax()]
    return bool(r_hat(worst.T[None]).median() < 1.05)


class _Virial:
    """Tests `cov(z, dU/dz) = 1`, which holds for every coordinate z of any smooth posterior.

    For a normal posterior the left side is the sampled variance over the true one. The
    coordinates are the preconditioner's: in collinear ones, Monte Carlo error would swamp it.
    """

    def __init__(self, chains: Chains, shape: Dense) -> None:
        self._chains = chains
        self._inverse = shape.measure(torch.eye(len(shape.axes)).to(shape.axes))
        self._origin = chains.points.mean(0)
        self._sums = chains.points.new_zeros(3, *chains.points.shape)
        self._count = 0

    def add(self) -> None:
        """Count the chains' present state."""
        position = (self._chains.points - self._origin) @ self._inverse
        gradient = self._chains.slope
        self._sums += torch.stack([position, gradient, position * gradient])
        self._count += 1

    def error(self) -> float:
        """The largest departure from 1, less what Monte Carlo error can explain."""
        position, gradient, product = self._sums / self._count
        if len(position) < 8:
            return 0.0
        by_chain = product - position.mean(0) * gradient
        by_chain = torch.cat([by_chain, by_chain.mean(1, keepdim=True)], dim=1)
        standard_error = by_chain.std(0) / math.sqrt(len(by_chain))
        return float(((by_chain.mean(0) - 1).abs() - 3 * standard_error).max().clamp(min=0))
