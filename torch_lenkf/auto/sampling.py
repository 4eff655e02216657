"""`sample`: from a model, a loss and data to a posterior, with nothing to tune."""

import math
import sys
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from torch_lenkf.auto.judge import Judge, verdict_without_draws
from torch_lenkf.auto.start import start_chains
from torch_lenkf.auto.target import Target
from torch_lenkf.auto.verdict import Verdict, stored_form
from torch_lenkf.errors import SamplerWarning, require_choice, require_count, require_fraction
from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.posterior import Posterior
from torch_lenkf.posterior.collection import PathLike
from torch_lenkf.rows import Data, Loss

_DEFAULT_ESS = 4000
_LOW_RANK_DRAWS = 100
_IMPROPER_DRAWS = 50
# Sampling towards an ESS gives up after this many times the expected number of draws.
_PATIENCE = 5


def sample(
    model: nn.Module,
    loss: Loss,
    data: Data,
    prior: Any = None,
    seed: int | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    ess: int | None = None,
    batch_size: int | None = None,
    tolerance: float = 0.03,
    identified: bool | None = None,
    path: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw from the posterior `exp(-N * loss) * prior` of a model's trainable parameters.

    It finds a mode, starts chains apart, and adapts a preconditioner, the step size and the
    batch size. Then it freezes them and runs `SGHMC`, on minibatches with control variates if
    the data is large. `Verdict.of(posterior)` judges the result, and a bad verdict is also
    issued as a `SamplerWarning`. Ctrl-C returns the draws so far.

    Args:
        model: An ordinary module. A copy of it runs, in evaluation mode; yours is not changed.
        loss: `loss(model, batch)`, the mean negative log-likelihood of a batch.
        data: A tuple or dict of tensors with a row for each observation, a list or stream of
            rows, a `Dataset` or a `DataLoader`.
        prior: One prior for all parameters, or a dictionary from the names of parameters or
            submodules to priors. Parameters without one get a flat prior.
        seed: Makes the run repeat. None draws a seed from torch's global generator.
        chains: By default 8 to 32, or 4 for a network or a model of over 3,000 parameters.
        draws: The number of draws a chain. By default as many as `ess` needs.
        warmup: The number of steps that adapt. By default it is chosen.
        ess: The effective sample size to sample towards, if `draws` is not given. By default
            4,000; a network or a large model gets 100 draws a chain.
        batch_size: The rows of a step, and the most in any forward pass. By default it is chosen.
        tolerance: The relative error in a variance that step size and minibatches may cause.
        identified: False judges mixing on predictions and gives each chain a preconditioner of
            its own, as a network needs. By default it is False if the model has a hidden layer.
        path: A folder for the draws. None keeps them in memory.
        progress: Show a progress bar and print the verdict, both on standard error.

    Example:
        >>> import torch
        >>> import torch
        >>> x = torch.randn(200, 1)
        >>> y = 3 * x + torch.randn(200, 1)
        >>> def loss(model, batch):
        ...     return (model(batch[0]) - batch[1]).square().mean() / 2
        >>> posterior = sample(nn.Linear(1, 1), loss, (x, y), progress=False)
        >>> round(posterior["weight"].mean().item()), Verdict.of(posterior).ok
        (3, True)
    """
    _require_counts(chains=chains, draws=draws, ess=ess, batch_size=batch_size)
    if warmup is not None:
        require_count("warmup", warmup, minimum=0)
    if draws is not None and ess is not None:
        raise ValueError("pass draws or ess, not both: each says when to stop")
    require_fraction("tolerance", tolerance)
    require_choice("identified", identified, (None, True, False))
    noise = NoiseStream(seed)
    target = Target(model, loss, data, prior, batch_size)
    posterior = Posterior(model, path)

    judge, interrupted = None, False
    with tqdm(desc="Finding a mode", unit="step", leave=False, disable=not progress) as bar:
        try:
            start = start_chains(
                model,
                target,
                noise,
                chains=chains,
                tolerance=tolerance,
                batch_size=batch_size,
                identified=identified,
            )
            bar.set_description_str("Warming up")
            start.warm_up(warmup, bar.update)
            judge = Judge(start)
            bar.set_description_str("Sampling")
            bar.reset(total=0)
            _draw_enough(judge, posterior, bar, draws, ess)
        except KeyboardInterrupt:
            interrupted = True
    _conclude(posterior, judge, interrupted, progress)
    return posterior


def _require_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None:
            require_count(name, count)


def _draw_enough(
    judge: Judge, posterior: Posterior, bar: tqdm, draws: int | None, ess: int | None
) -> None:
    """Take `draws` draws, or go on until the ESS is reached or more draws would not help."""
    if draws is not None or (ess is None and not judge.start.modes):
        _draw(judge, posterior, bar, draws or _LOW_RANK_DRAWS)
        return
    ess = ess or _DEFAULT_ESS
    # A normal posterior gives an independent draw in about every three. Short chains would
    # have a high R-hat by chance.
    expected = max(math.ceil(3 * ess / len(judge.chains.points)), 60)
    expected = expected if judge.start.modes else _LOW_RANK_DRAWS
    expected = _IMPROPER_DRAWS if judge.improper else expected
    _draw(judge, posterior, bar, expected)
    while judge.mixing.ess < ess and not (judge.improper or judge.mixing.apart):
        wanted = math.ceil(1.15 * posterior.draws * min(ess / judge.mixing.ess, 3))
        count = min(wanted, _PATIENCE * expected) - posterior.draws
        reachable = judge.mixing.ess * _PATIENCE * expected / posterior.draws
        if count <= 0 or reachable < min(ess, judge.standard.ess):
            break
        _draw(judge, posterior, bar, count)


def _draw(judge: Judge, posterior: Posterior, bar: tqdm, count: int) -> None:
    chains, thinning = judge.chains, judge.start.warmup.thinning
    bar.total += count * thinning
    for _ in range(count):
        for _ in range(thinning):
            chains.step()
            bar.update()
        posterior.record(chains.target.as_stored(chains.points))
        judge.watch()
    judge.measure(posterior)


def _conclude(posterior: Posterior, judge: Judge | None, interrupted: bool, show: bool) -> None:
    """Store the verdict and the settings with the draws, and tell the user."""
    verdict: Verdict = verdict_without_draws()
    if judge is not None:
        if interrupted:
            # A second Ctrl-C skips the diagnostics, and still keeps the draws.
            with suppress(KeyboardInterrupt):
                judge.measure(posterior)
        verdict = judge.verdict(posterior.draws, interrupted)
        thinning = judge.start.warmup.thinning
        posterior.info["settings"] = {**asdict(judge.chains.pace), "every": thinning}
    posterior.info["verdict"] = stored_form(verdict)
    posterior.flush()
    if not verdict.ok:
        warnings.warn(str(verdict), SamplerWarning, stacklevel=3)
    elif show:
        print(verdict, file=sys.stderr)
