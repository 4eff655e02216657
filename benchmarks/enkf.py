"""The EnKF beside DAPPER's on Lorenz-96, at 40 and at 4,000 dimensions.

The experiment is DAPPER's `sakov2008`: stages of 0.05, no process noise, and every component seen
with unit variance. Both libraries filter the same data, each with its own Runge-Kutta step, and on
one thread, to which importing DAPPER limits the process.
"""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lenkf.filters import EnKF, GaspariCohn, StateSpaceModel
from torch_lenkf.recipes.data.lorenz import Lorenz96

from .timing import Row, median_times

INTERVAL, INITIAL_VARIANCE = 0.05, 0.1


@dataclass
class Problem:
    """A model, with the states and the data of one simulation."""

    model: StateSpaceModel
    states: Tensor
    data: Tensor

    @property
    def scored(self) -> slice:
        """The stages that count in the RMSE: those after the filters have settled."""
        return slice(len(self.data) // 3, None)


def simulate(size: int, stages: int) -> Problem:
    """Start on the attractor, and run the model."""
    torch.manual_seed(0)
    model = StateSpaceModel(
        Lorenz96(INTERVAL),
        initial_mean=Lorenz96(500 * INTERVAL, steps=500)(torch.randn(size)),
        initial_covariance=INITIAL_VARIANCE,
        process_noise=0.0,
        observation_noise=1.0,
    )
    return Problem(model, *model.simulate(stages))


def our_rmse(problem: Problem, **settings: Any) -> float:
    """Run our square-root filter, which keeps each stage's mean and variance."""
    with torch.inference_mode():
        estimates = EnKF(problem.model, square_root=True, seed=0, **settings).run(problem.data)
    return estimates.rmse(problem.states)[problem.scored].mean().item()


def import_dapper() -> None:
    """Import DAPPER with no plots or progress bars, and keep its data folder out of the home."""
    here = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "dpr_config.yaml").write_text('data_root: "$cwd"\nliveplotting: no\n')
        os.chdir(scratch)
        try:
            vars(import_module("dapper.tools.progressbar")).update(disable_progbar=True)
        finally:
            os.chdir(here)


def dapper_model(problem: Problem, batch: int | None = None) -> Any:
    """The problem in DAPPER's terms. Its LETKF analyses `batch` components at a time."""
    from dapper import mods
    from dapper.mods.Lorenz96 import step
    from dapper.tools import localization

    size = problem.model.size
    observation = mods.partial_Id_Obs(size, np.arange(size)) | {"noise": 1}
    if batch is not None:
        # DAPPER's own localizer finds all distances anew at each stage, which takes several times
        # as long as the analysis.
        points = np.arange(size)[:, None]
        distances = localization.pairwise_distances(points, domain=(size,)).T
        batches = localization.rectangular_partitioning((size,), (batch,))
        observation["localizer"] = localization.localization_setup(lambda: distances, batches)
    return mods.HiddenMarkovModel(
        {"M": size, "model": step, "noise": 0},
        observation,
        mods.Chronology(INTERVAL, dko=1, Ko=len(problem.data) - 1, BurnIn=0),
        mods.GaussRV(mu=problem.model.initial_mean.double().numpy(), C=INITIAL_VARIANCE),
    )


def dapper_rmse(problem: Problem, model: Any, method: Any, error_only: bool) -> float:
    """Run one of DAPPER's methods. With `error_only` it keeps a mean, and no variance."""
    import dapper

    dapper.set_seed(1)
    dapper.rc.comps["error_only"] = error_only
    states = torch.cat([problem.model.initial_mean[None], problem.states]).double().numpy()
    method.assimilate(model, states, problem.data.double().numpy(), liveplots=False)
    return float(method.stats.err.rms.a[problem.scored].mean())


def compare(
    problem: Problem, ours: dict[str, Any], model: Any, methods: dict[str, Any], rounds: int
) -> Iterator[Row]:
    """Time our filter in turn with each of DAPPER's, with its default statistics and its fewest."""
    runs = {"ours": partial(our_rmse, problem, **ours)}
    for name, method in methods.items():
        for statistics, error_only in (("default statistics", False), ("error only", True)):
            runs[f"{name}, {statistics}"] = partial(dapper_rmse, problem, model, method, error_only)

    rmse: dict[str, float] = {}

    def record(name: str) -> None:
        rmse[name] = runs[name]()

    times = median_times({name: partial(record, name) for name in runs}, rounds)
    stages = len(problem.data)
    work = f"EnKF stage, Lorenz-96 of {problem.model.size:,} dimensions"
    for name in list(runs)[1:]:
        note = f"RMSE {rmse['ours']:.3f} against {rmse[name]:.3f}"
        yield Row(work, times["ours"] / stages, f"DAPPER {name}", times[name] / stages, note=note)


def run() -> Iterator[Row]:
    """Each side takes the fastest settings that were found to reach about the same RMSE."""
    import_dapper()
    from dapper import da_methods

    torch.set_num_threads(1)

    small = simulate(40, stages=300)
    methods = {
        "square root": da_methods.EnKF("Sqrt", N=24, infl=1.02),
        "DEnKF": da_methods.EnKF("DEnKF", N=40, infl=1.01),
    }
    ours: dict[str, Any] = {"members": 24, "inflation": 1.02}
    yield from compare(small, ours, dapper_model(small), methods, rounds=3)

    large = simulate(4000, stages=45)
    methods = {"LETKF": da_methods.LETKF(N=14, infl=1.03, loc_rad=7)}
    ours = {"members": 11, "inflation": 1.025, "taper": GaspariCohn(15, period=4000)}
    yield from compare(large, ours, dapper_model(large, batch=20), methods, rounds=1)
