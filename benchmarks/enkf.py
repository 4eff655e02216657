"""The ensemble filters beside DAPPER's, in its Lorenz experiments.

Both libraries work in float64 and on one thread, to which importing DAPPER limits the process. They
filter the same data and call the same compiled model, so the times differ by the libraries alone.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_lenkf.filters import ESMDA, LETKF, EnKF, Filter, GaspariCohn, IEnKS

from .lorenz import Experiment, lorenz63, lorenz96
from .timing import Row, median_times

# DAPPER's loc_rad is this share of a Gaspari-Cohn taper's whole support.
LOC_RAD = 1 / 3.64
# DAPPER's recommended tolerance for the iterative smoother. Its default runs all ten iterations.
WTOL = 1e-5
# The most components that DAPPER's LETKF can analyse together without losing accuracy.
BATCH = 5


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


def dapper_model(experiment: Experiment, batch: int | None = None) -> Any:
    """The experiment in DAPPER's terms. Its LETKF analyses `batch` components at a time."""
    from dapper import mods
    from dapper.tools import localization

    model, size = experiment.model, experiment.model.size
    noise = model.observation_noise.least_std**2
    observation = mods.partial_Id_Obs(size, np.arange(size)) | {"noise": noise}
    if batch is not None:
        # DAPPER's own localizer finds all distances anew at each stage, which takes several times
        # as long as the analysis.
        points = np.arange(size)[:, None]
        distances = localization.pairwise_distances(points, domain=(size,)).T
        batches = localization.rectangular_partitioning((size,), (batch,))
        observation["localizer"] = localization.localization_setup(lambda: distances, batches)
    return mods.HiddenMarkovModel(
        {"M": size, "model": lambda states, time, step: experiment.advance(states), "noise": 0},
        observation,
        mods.Chronology(1.0, dko=1, K=len(experiment.data), BurnIn=0),
        mods.GaussRV(mu=model.initial_mean.numpy(), C=model.initial_covariance.least_std**2),
    )


def dapper_rmse(experiment: Experiment, model: Any, method: Any, error_only: bool) -> float:
    """Run one of DAPPER's methods. With `error_only` it keeps a mean, and no variance."""
    import dapper

    dapper.set_seed(1)
    dapper.rc.comps["error_only"] = error_only
    states = torch.cat([experiment.model.initial_mean[None], experiment.states]).numpy()
    method.assimilate(model, states, experiment.data.numpy(), liveplots=False)
    return float(method.stats.err.rms.a[experiment.scored].mean())


def filtering(experiment: Experiment, build: Callable[..., Filter], **settings: Any) -> Callable:
    """Return a run of one of our filters, which keeps each stage's mean and variance."""

    @torch.inference_mode()
    def rmse() -> float:
        return experiment.rmse(build(experiment.model, seed=0, **settings).run(experiment.data))

    return rmse


def compare(
    work: str,
    experiment: Experiment,
    ours: Callable[[], float],
    method: Any,
    batch: int | None = None,
    rounds: int = 1,
) -> Iterator[Row]:
    """Time ours in turn with DAPPER's method, with its default statistics and with its fewest."""
    theirs = partial(dapper_rmse, experiment, dapper_model(experiment, batch), method)
    runs: dict[str, Callable[[], float]] = {
        "ours": ours,
        "default statistics": partial(theirs, error_only=False),
        "error only": partial(theirs, error_only=True),
    }
    rmse: dict[str, float] = {}

    def record(name: str) -> None:
        rmse[name] = runs[name]()

    times = median_times({name: partial(record, name) for name in runs}, rounds)
    stages = len(experiment.data)
    for name in list(runs)[1:]:
        note = f"RMSE {rmse['ours']:.3f} against {rmse[name]:.3f}"
        yield Row(work, times["ours"] / stages, f"DAPPER, {name}", times[name] / stages, note=note)


def small_states(methods: Any) -> Iterator[Row]:
    """A stage of each method, with the members and settings that DAPPER publishes."""
    three, forty, sparse = lorenz63(1500), lorenz96(600), lorenz96(300, steps=12)
    ours = filtering(three, EnKF, members=10, square_root=True, inflation=1.02, rotate=True)
    theirs = methods.EnKF("Sqrt", N=10, infl=1.02, rot=True)
    yield from compare("Rotated square root, Lorenz-63", three, ours, theirs)

    ours = filtering(forty, EnKF, members=24, square_root=True, inflation=1.02)
    yield from compare("Square root, Lorenz-96", forty, ours, methods.EnKF("Sqrt", N=24, infl=1.02))

    ours = filtering(forty, EnKF, members=24, square_root=True, inflation="adaptive")
    yield from compare("Adaptive inflation, Lorenz-96", forty, ours, methods.EnKF_N(N=24, xN=1.5))

    taper = GaspariCohn(4 / LOC_RAD, period=40)
    ours = filtering(forty, LETKF, members=7, taper=taper, inflation=1.04)
    theirs = methods.LETKF(N=7, infl=1.04, loc_rad=4, rot=True)
    yield from compare("LETKF, Lorenz-96", forty, ours, theirs, batch=BATCH)

    for name, experiment, members, inflation in (
        ("Lorenz-63", three, 10, 1.02),
        ("Lorenz-96 seen every 0.6", sparse, 25, 1.2),
    ):
        ours = filtering(experiment, IEnKS, members=members, inflation=inflation)
        theirs = methods.iEnKS("Sqrt", N=members, infl=inflation, rot=True, wtol=WTOL)
        yield from compare(f"iEnKS, {name}", experiment, ours, theirs)


def large_state(methods: Any) -> Iterator[Row]:
    """A stage of the LETKF in 4,000 dimensions."""
    large = lorenz96(30, size=4000)
    taper = GaspariCohn(4 / LOC_RAD, period=4000)
    theirs = methods.LETKF(N=7, infl=1.04, loc_rad=4, rot=True)
    ours = filtering(large, LETKF, members=7, taper=taper, inflation=1.04)
    yield from compare("LETKF, Lorenz-96 of 4,000", large, ours, theirs, batch=BATCH)


def calibration(methods: Any) -> Iterator[Row]:
    """A whole ES-MDA of eight steps, for the start of one Lorenz-96 run of 0.6."""
    experiment = lorenz96(1, steps=12)
    whole, model = experiment.advance, experiment.model

    def simulator(start: np.ndarray) -> np.ndarray:
        return whole(start[None])[0]

    def ours() -> float:
        prior = torch.distributions.Normal(model.initial_mean, model.initial_covariance.least_std)
        method = ESMDA(simulator, experiment.data[0], 1.0, prior=prior, steps=[8] * 8, seed=0)
        method.run()
        return (method.predictions.mean(0) - experiment.states[0]).square().mean().sqrt().item()

    # A black box takes one member at a time, in either library.
    experiment.advance = lambda members: np.stack([simulator(member) for member in members])
    theirs = methods.iEnKS("PertObs", N=100, MDA=True, nIter=8)
    yield from compare("ES-MDA, 40 parameters", experiment, ours, theirs, rounds=7)


def run() -> Iterator[Row]:
    """Compare like with like: the same algorithm, members and settings on both sides."""
    import_dapper()
    from dapper import da_methods

    torch.set_num_threads(1)
    for part in (small_states, large_state, calibration):
        yield from part(da_methods)
