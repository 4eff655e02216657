"""The Langevinized ensemble Kalman filter."""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import torch
from torch import Tensor

from torch_lenkf.errors import DivergenceError, require_choice, require_count, require_fraction
from torch_lenkf.filters import langevin
from torch_lenkf.filters.base import EnsembleFilter
from torch_lenkf.filters.covariances import Diagonal
from torch_lenkf.filters.estimate import Estimate
from torch_lenkf.filters.inputs import as_floating
from torch_lenkf.filters.iterations import (
    CollapsedIteration,
    Iteration,
    LangevinIteration,
    PublishedIteration,
)
from torch_lenkf.filters.model import StateSpaceModel
from torch_lenkf.filters.observation import Observation, all_finite
from torch_lenkf.filters.predictive import GaussianPrior, MixturePrior, PredictivePrior
from torch_lenkf.filters.tapers import Taper

# A step of 4 over the curvature is the limit of stability, and the curvature is only estimated.
_BURN_IN_STRIDE = 2.5

StepSize = float | Tensor | Callable[[int], float | Tensor]


class LEnKF(EnsembleFilter):
    """The Langevinized EnKF: Algorithm 4 of Zhang, Song and Liang (2021), and its extension to
    non-Gaussian data by Zhang, Dong and Liang.

    At each stage every member starts from its own forecast, and runs a short Langevin chain whose
    target is the predictive prior times the likelihood of the stage's data. With a minibatch that
    holds the share ``f`` of the data, observation noise ``V`` and step ``epsilon``::

        impute     y ~ N(H x, V) * likelihood(z | y)
        forecast   x += f epsilon / 2 * grad log prior(x + w / 4) + w,    w ~ N(0, f epsilon)
        analysis   x += K (y - H x - v),                                  v ~ N(0, f V)
                   K = epsilon H^T (epsilon H H^T + 2 V)^-1

    A nonlinear operator is handled by variance splitting. The members of the iterations after
    ``burn_in`` are the stage's draws, and make the next predictive prior.

    Args:
        model: any state-space model with process noise.
        members: the number of chains.
        iterations: for each stage.
        burn_in: the iterations whose members are not kept. By default half of them.
        step_size: ``epsilon``: a number, one for each component, or a function of the iteration,
            counted from 1. By default each stage takes the inverse of the largest curvature that
            it finds, scaled by each component's forecast variance.
        batch_size: observations in each iteration. By default all. The observation noise must
            then be independent.
        prior: ``"gaussian"``, with the tapered covariance of the propagated draws plus the process
            noise; or ``"mixture"``, the paper's, with the process noise about each of them.
        taper: for the Gaussian prior. Use one unless there are far more members than components.
        split: the share ``alpha`` of the observation noise that variance splitting puts next to a
            nonlinear operator. With 1 the gradient is exact.
        published: iterate exactly as the papers print it, which is biased at a finite step.
        seed: of the filter's own noise.

    Attributes:
        members: the chains' last states, ``[members, p]``.
        draws: the last stage's draws, ``[(iterations - burn_in) * members, p]``.

    Example:
        >>> from torch_lenkf.likelihoods import Poisson
        >>> model = StateSpaceModel(
        ...     None, initial_mean=[0.0], process_noise=0.1, observation_noise=0.1,
        ...     likelihood=Poisson(),
        ... )
        >>> estimates = LEnKF(model, members=20, seed=0).run([[3], [5], [4]])
        >>> estimates.mean.shape
        torch.Size([3, 1])
    """

    stored: ClassVar[tuple[str, ...]] = ("members", "draws")

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 50,
        *,
        iterations: int = 20,
        burn_in: int | None = None,
        step_size: StepSize | None = None,
        batch_size: int | None = None,
        prior: str = "gaussian",
        taper: Taper | None = None,
        split: float = 0.9,
        published: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, members, taper, seed)
        require_count("iterations", iterations)
        burn_in = iterations // 2 if burn_in is None else burn_in
        require_count("burn_in", burn_in, minimum=0)
        if burn_in >= iterations:
            raise ValueError(f"burn_in={burn_in} leaves none of the {iterations} iterations")
        if batch_size is not None:
            require_count("batch_size", batch_size)
        require_choice("prior", prior, ("gaussian", "mixture"))
        if prior == "mixture" and taper is not None:
            raise ValueError("a taper applies to prior='gaussian' only")
        require_fraction("split", split, one=True)
        if self.members.ndim != 2:
            raise ValueError("the LEnKF filter takes one model, not a batch of them")
        self.iterations = iterations
        self.burn_in = burn_in
        self.step_size = step_size
        self.batch_size = batch_size
        self.prior = prior
        self.split = split
        self.published = published
        if step_size is not None:
            self._given_step(1)
        earlier = model.initial_members((iterations - burn_in - 1) * members, self.noise)
        self.draws = torch.cat([earlier.detach(), self.members])

    @property
    def estimate(self) -> Estimate:
        """The distribution of the state, given the data so far."""
        return Estimate.from_draws(self.draws.clone())

    def _advance(self, model: StateSpaceModel, observation: Observation | None) -> None:
        count = len(self.members)
        propagated = model.propagate(self.draws)
        if observation is None:
            self.draws = model.perturb(propagated, self.noise)
        else:
            start = model.perturb(propagated[-count:], self.noise)
            prior = self._predictive_prior(model, propagated)
            self.draws = self._run_chains(start, prior, observation)
        self.members = self.draws[-count:]

    def _predictive_prior(self, model: StateSpaceModel, propagated: Tensor) -> PredictivePrior:
        if self.prior == "mixture":
            return MixturePrior(propagated, model.process_noise)
        return GaussianPrior(propagated, model.process_noise, self.taper)

    def _run_chains(self, members: Tensor, prior: PredictivePrior, whole: Observation) -> Tensor:
        """Run the stage's iterations, and return the members of those after the burn-in."""
        batches = self._batches(whole)
        first = _part(whole, batches[0])
        predicted = first.predict(members)
        self._watch.check_forecast(self.stage, predicted, first)
        iteration = self._iteration(whole, first, predicted)
        steps = self._steps(members, prior, whole, first, iteration.implicit)

        kept = []
        for count, (rows, step) in enumerate(zip(batches, steps, strict=True)):
            gradient = prior.gradient(members, self.noise)
            members = iteration(members, gradient, rows, step, self._progress(count))
            _check_finite(members, count, step)
            if count >= self.burn_in:
                kept.append(members)
        return torch.cat(kept)

    def _iteration(self, whole: Observation, first: Observation, predicted: Tensor) -> Iteration:
        if self.published:
            return PublishedIteration(whole, self.noise, self.split)
        if first is whole and CollapsedIteration.applies(whole):
            return CollapsedIteration(whole, self.noise)
        return LangevinIteration(whole, self.noise, self.split, predicted.var(-2).mean())

    def _progress(self, iteration: int) -> float:
        """How much of the burn-in is over, from 0 to 1."""
        return 1.0 if iteration >= self.burn_in else iteration / self.burn_in

    def _batches(self, whole: Observation) -> list[Tensor | None]:
        """Choose each iteration's observations, passing through them all before any repeats."""
        if self.batch_size is None or self.batch_size >= whole.size:
            return [None] * self.iterations
        if not isinstance(whole.noise, Diagonal):
            raise ValueError(
                "minibatches need independent observations: give observation_noise as a number "
                "or a vector of variances, or leave batch_size out"
            )
        device = whole.values.device
        batches: list[Tensor | None] = []
        while len(batches) < self.iterations:
            order = torch.randperm(
                whole.size, generator=self.noise.generator(device), device=device
            )
            # Near-equal parts, since a last batch of a few rows would be a wasted iteration.
            batches += order.tensor_split(math.ceil(whole.size / self.batch_size))
        return batches[: self.iterations]

    def _steps(
        self,
        members: Tensor,
        prior: PredictivePrior,
        whole: Observation,
        first: Observation,
        implicit: bool,
    ) -> Iterator[Tensor]:
        if self.step_size is not None:
            return (self._given_step(k) for k in range(1, self.iterations + 1))
        # Stability sets the first step, and accuracy the one from the end of the burn-in on.
        stable = self._stable_step(
            members, prior, first.size / whole.size, None if implicit else first
        )
        start = _BURN_IN_STRIDE * stable if implicit else stable
        # The noise of minibatches asks for a step set by the curvature of all the data.
        end = stable if first is whole else self._stable_step(members, prior, 1.0, whole)
        return (start * (end / start) ** self._progress(k) for k in range(self.iterations))

    def _stable_step(
        self, members: Tensor, prior: PredictivePrior, weight: float, data: Observation | None
    ) -> Tensor:
        """Return the inverse curvature of the weighted prior and of any data, by component."""
        prior_gradient = prior.gradient(members, self.noise)
        latent = members if data is None else langevin.imputed(data, members, self.noise)

        def gradient(states: Tensor) -> Tensor:
            pull = weight * prior_gradient(states)
            return pull if data is None else pull + langevin.data_gradient(data, latent, states)

        variance = prior.covariance.diagonal(members.shape[-1])
        stiffness = langevin.stiffness(gradient, members, variance.sqrt(), self.noise)
        # The prior alone is at least this stiff, should rounding have hidden it.
        return variance / max(stiffness, weight)

    def _given_step(self, iteration: int) -> Tensor:
        given = self.step_size(iteration) if callable(self.step_size) else self.step_size
        step = as_floating(given, "step_size").to(self.members)
        if step.shape not in ((), (self.model.size,)) or not (step.isfinite() & (step > 0)).all():
            raise ValueError(
                f"step_size must be one positive number or {self.model.size} of them, got {given}"
            )
        return step


def _part(whole: Observation, rows: Tensor | None) -> Observation:
    return whole if rows is None else whole.select(rows)


def _check_finite(members: Tensor, iteration: int, step: Tensor) -> None:
    if not all_finite(members):
        member = int((~members.isfinite()).nonzero()[0, 0])
        raise DivergenceError(
            f"member {member} diverged in iteration {iteration + 1}, with a step of "
            f"{step.max():.3g}: give a smaller step_size",
            chain=member,
        )
