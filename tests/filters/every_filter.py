"""A small instance of each filter, for the tests that all of them must pass."""

from functools import partial

from torch_lenkf.filters import (
    LETKF,
    EnKF,
    IEnKS,
    KalmanFilter,
    LEnKF,
    MCMCEnKF,
    ParticleFilter,
    Wendland,
)

ENSEMBLE_FILTERS = {
    "enkf": partial(EnKF, members=12),
    "square root": partial(EnKF, members=12, square_root=True, inflation=1.05),
    "tapered": partial(EnKF, members=12, taper=Wendland(3)),
    "adaptive": partial(EnKF, members=12, square_root=True, inflation="adaptive", rotate=True),
    "letkf": partial(LETKF, members=12, taper=Wendland(3), inflation="adaptive"),
    "ienks": partial(IEnKS, members=12, lag=2),
    "lenkf": partial(LEnKF, members=12, iterations=4),
    "mixture": partial(LEnKF, members=12, iterations=4, prior="mixture"),
    "mcmc": partial(MCMCEnKF, members=12),
    "particle": partial(ParticleFilter, members=3000),
}
FILTERS = {**ENSEMBLE_FILTERS, "kalman": lambda model, seed=None: KalmanFilter(model)}
