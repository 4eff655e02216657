"""A step of `GaussNewtonLEnKF` beside one of SGLD, on 20 chains of the 99-5-5-5-1 network."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import nn

import torch_lenkf as tl

from .timing import Row, median_times

CHAINS, ROWS, BATCH = 20, 50_000, 100
# The steps in one call, in torch and in the compiled loop.
STEPS = {False: 100, True: 2000}


def steps(kind: Any, lr: float, compiled: bool) -> Any:
    """A function that takes the steps of one call."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([99, 5, 5, 5, 1]):
        layers += [nn.Linear(inputs, outputs), nn.LeakyReLU(0.1)]
    ensemble = tl.Ensemble(nn.Sequential(*layers[:-1]), CHAINS)
    sampler = kind(ensemble.parameters(), lr, num_data=ROWS, prior=tl.priors.SpikeAndSlab())
    data, family = (torch.randn(ROWS, 99), torch.randn(ROWS, 1)), tl.likelihoods.Gaussian(1.0)
    run = partial(tl.run_sampler, batch_size=BATCH, compiled=compiled, progress=False)
    return partial(run, sampler, ensemble, family, data, STEPS[compiled])


def run() -> Iterator[Row]:
    """Milliseconds a step."""
    for compiled, place in ((True, "compiled"), (False, "in torch")):
        runs = {
            "ours": steps(tl.GaussNewtonLEnKF, 0.1, compiled),
            "SGLD": steps(tl.SGLD, 1e-3, compiled),
        }
        times = {
            name: time / STEPS[compiled] for name, time in median_times(runs, rounds=3).items()
        }
        yield Row(f"Gauss-Newton step, {place}", times["ours"], f"SGLD, {place}", times["SGLD"])
