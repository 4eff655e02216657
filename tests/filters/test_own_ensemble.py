"""Every filter and smoother can start from the user's own members."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import LogNormal
from torch.testing import assert_close

from tests.filters.every_filter import FILTERS
from tests.filters.linear_gaussian import (
    DATA,
    NAN,
    TRANSITION,
    assert_close_to,
    linear_model,
)
from tests.hierarchical.truth import rts_smoother
from torch_lenkf import filters
from torch_lenkf.filters import EnKF, EnKS, KalmanFilter, StateSpaceModel


def hierarchy(model):
    return filters.HierarchicalModel(model, {"idle": LogNormal(0.0, 1.0)}, lambda idle: {})


STARTED = {
    **{name: build for name, build in FILTERS.items() if name != "kalman"},
    "kalman": lambda model, members, seed: KalmanFilter(model, members),
    "enks": EnKS,
    "gibbs": filters.GibbsEnKF,
    "particle enkf": lambda model, **options: filters.ParticleEnKF(hierarchy(model), 3, **options),
}


@pytest.mark.parametrize("name", STARTED)
def test_filter_starts_from_the_user_s_ensemble(name):
    start = 40 + np.random.default_rng(0).normal(size=(14, 3))
    expected = torch.tensor(start.mean(0)) @ TRANSITION.T
    running = STARTED[name](linear_model(process_noise=1e-12), members=pd.DataFrame(start), seed=0)
    start[:] = 0
    assert_close(running.step(None).mean, expected, atol=1e-4, rtol=0)


def test_smoothers_and_the_likelihood_start_from_the_user_s_ensemble():
    wide = linear_model(initial_mean=[3.0, 0.0, -2.0], initial_covariance=4.0)
    start = wide.initial_mean + 2 * torch.randn(400, 3).double()
    exact, kalman = rts_smoother(wide, DATA), KalmanFilter(wide)
    kalman.run(DATA)
    gibbs = filters.GibbsEnKS(linear_model(), start, chains=50, seed=0).run(DATA, 2, burn_in=0)
    particles = filters.ParticleEnKS(hierarchy(linear_model()), 4, start, seed=0).run(DATA)
    for smoothed in (gibbs, particles):
        assert_close_to(smoothed.initial, exact[0], 50)
    estimate = filters.enkf_log_likelihood(linear_model(), DATA, start, seed=0)
    assert estimate.item() == pytest.approx(kalman.log_likelihood.item(), abs=1.0)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (np.zeros((3, 5)), r"shape \[2 or more, 3\] with one member a row"),
        ([[0.0, 1.0, 2.0], [0.0, NAN, 1.0]], "member 1 holds NaN"),
        (1e9 + np.eye(3), "give it a float64 initial_mean"),
        (2.5, "members must be a whole number"),
    ],
)
def test_bad_ensembles(members, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EnKF(
            StateSpaceModel(
                None, initial_mean=torch.zeros(3), process_noise=1, observation_noise=1
            ),
            members,
        )
