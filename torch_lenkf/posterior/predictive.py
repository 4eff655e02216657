"""Predictive summaries and scores, computed a few rows at a time."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_lenkf import scores
from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.likelihoods import Bernoulli, Categorical, Likelihood, Probit
from torch_lenkf.posterior.batches import Batch
from torch_lenkf.posterior.evaluator import Evaluator
from torch_lenkf.posterior.observations import (
    SIMULATED_OBSERVATIONS,
    observation_interval,
    require_fitting_settings,
    simulate,
)

# Quantiles need every draw of a row at once, so more draws mean fewer rows at a time.
_OUTPUT_ELEMENTS = 2**21
_CLASSIFIERS = (Bernoulli, Categorical, Probit)


@dataclass(frozen=True)
class Predictive:
    """What `Posterior.predictive` returns. Fields are `[batch, ...]`, intervals `[2, batch, ...]`.

    With `m` and `v` the observation's mean and variance at one draw, its variance over the
    posterior is `Var(m) + E(v)`: the epistemic part plus the aleatoric part.

    Attributes:
        mean: `E(m)`. For a classifier, the class probabilities.
        epistemic: `Var(m)`, which more data would shrink.
        aleatoric: `E(v)`, the observation noise. Zero without a likelihood.
        interval: The central interval of `m`, without observation noise.
        observation_interval: The central interval of a new observation. None for a classifier,
            and without a likelihood.
        entropy: For a classifier, the entropy of `mean` in nats.
        mutual_information: The epistemic part of `entropy`. The rest is aleatoric.
    """

    mean: Tensor
    epistemic: Tensor
    aleatoric: Tensor
    interval: Tensor
    observation_interval: Tensor | None = None
    entropy: Tensor | None = None
    mutual_information: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        """The variance of a new observation: `epistemic + aleatoric`."""
        return self.epistemic + self.aleatoric


def summarise(
    evaluator: Evaluator,
    batches: Iterable[Batch],
    likelihood: Likelihood | None,
    level: float,
    noise: NoiseStream,
) -> Predictive:
    """The predictive summary of all batches, in their order."""
    parts = [
        _summarise_outputs(outputs, likelihood, level, noise)
        for outputs, _ in _outputs(evaluator, batches, likelihood)
    ]
    if len(parts) == 1:
        return parts[0]
    joined = {}
    for field in fields(Predictive):
        values = [getattr(part, field.name) for part in parts]
        if values[0] is not None:
            joined[field.name] = torch.cat(values, dim=1 if "interval" in field.name else 0)
    return Predictive(**joined)


def score(
    evaluator: Evaluator,
    batches: Iterable[Batch],
    likelihood: Likelihood,
    level: float,
    noise: NoiseStream,
) -> dict[str, float]:
    """The scores that suit the likelihood, as means over all observations that are present."""
    sums: dict[str, float] = defaultdict(float)
    count, probabilities, labels = 0, [], []
    for outputs, targets in _outputs(evaluator, batches, likelihood):
        targets = targets.to(outputs.device)
        if outputs.shape[2:] == (*targets.shape, 1) and not isinstance(likelihood, Categorical):
            targets = targets.unsqueeze(-1)
        present = int((~targets.isnan()).sum())
        if present == 0:
            continue
        means = {"nll": scores.nll(outputs, targets, likelihood)}
        if isinstance(likelihood, _CLASSIFIERS):
            probabilities.append(likelihood.mean(outputs).mean((0, 1)))
            labels.append(targets)
        else:
            simulated = simulate(outputs, likelihood, noise)
            means["rmse"] = scores.rmse(likelihood.mean(outputs), targets).square()
            means["crps"] = scores.crps(simulated, targets)
            means["coverage"] = scores.coverage(simulated, targets, level)
        for name, mean in means.items():
            sums[name] += present * float(mean)
        count += present
    if count == 0:
        raise ValueError("there is nothing to score: every target is missing")
    result = {name: total / count for name, total in sums.items()}
    if not labels:
        return {**result, "rmse": math.sqrt(result["rmse"])}
    pair = torch.cat(probabilities), torch.cat(labels)
    accuracy, error = scores.accuracy(*pair), scores.calibration_error(*pair)
    return {**result, "accuracy": float(accuracy), "ece": float(error)}


def _outputs(
    evaluator: Evaluator, batches: Iterable[Batch], likelihood: Likelihood | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """All draws' outputs with their targets, for as many rows as the memory budget allows."""
    if likelihood is not None and not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"likelihood must be like tl.likelihoods.Gaussian(noise_var), got {likelihood!r}"
        )
    count = evaluator.layout.chains * evaluator.store.draws
    if likelihood is not None and not isinstance(likelihood, _CLASSIFIERS):
        count = max(count, SIMULATED_OBSERVATIONS)
    for batch in batches:
        for part in _within_budget(evaluator, batch, count):
            outputs = evaluator(part.inputs)
            if likelihood is not None:
                require_fitting_settings(likelihood, outputs)
            yield outputs.to(torch.promote_types(outputs.dtype, torch.float32)), part.targets


def _within_budget(evaluator: Evaluator, batch: Batch, count: int) -> Iterable[Batch]:
    if not batch.rows:
        return [batch]
    whole = evaluator(batch.inputs, draws=1)[0, 0]
    rows = max(1, _OUTPUT_ELEMENTS * batch.rows // max(1, count * whole.numel()))
    if rows >= batch.rows or whole.shape[:1] != (batch.rows,):
        return [batch]
    # The first axis may be time, or the nodes of a graph. Cut it only if that changes nothing.
    tail = Batch(tuple(value[-rows:] for value in batch.inputs))
    try:
        alone = evaluator(tail.inputs, draws=1)[0, 0]
        torch.testing.assert_close(alone, whole[-rows:], rtol=1e-3, atol=1e-5, equal_nan=True)
    except (AssertionError, RuntimeError, IndexError):
        return [batch]
    return batch.split(rows)


def _summarise_outputs(
    outputs: Tensor, likelihood: Likelihood | None, level: float, noise: NoiseStream
) -> Predictive:
    means = (outputs if likelihood is None else likelihood.mean(outputs)).flatten(0, 1)
    mean = means.mean(0)
    epistemic = (means - mean).square().mean(0)
    interval = scores.interval(means, level)
    if likelihood is None:
        return Predictive(mean, epistemic, torch.zeros_like(mean), interval)
    aleatoric = likelihood.variance(outputs).mean((0, 1))
    if not isinstance(likelihood, _CLASSIFIERS):
        noisy = observation_interval(outputs, likelihood, level, noise)
        return Predictive(mean, epistemic, aleatoric, interval, noisy)
    entropy = _entropy(mean, likelihood)
    information = (entropy - _entropy(means, likelihood).mean(0)).clamp(min=0)
    return Predictive(mean, epistemic, aleatoric, interval, None, entropy, information)


def _entropy(probabilities: Tensor, likelihood: Likelihood) -> Tensor:
    if isinstance(likelihood, Categorical):
        return torch.special.entr(probabilities).sum(-1)
    return torch.special.entr(probabilities) + torch.special.entr(1 - probabilities)
