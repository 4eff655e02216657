"""A nonlinear operator under a taper."""

import numpy as np
import pytest
import torch

from tests.filters.linear_gaussian import (
    assert_close_to,
)
from torch_lenkf import filters
from torch_lenkf.filters import EnKF, EnKS, StateSpaceModel, Wendland
from torch_lenkf.likelihoods import StudentT


def static(mean, operator):
    return StateSpaceModel(
        None, initial_mean=mean, process_noise=0.0, operator=operator, observation_noise=0.01
    )


TAPERED = {
    "enkf": EnKF,
    "square root": lambda *given, **options: EnKF(*given, square_root=True, **options),
    "letkf": filters.LETKF,
    "enks": EnKS,
    "mcmc": filters.MCMCEnKF,
}


@pytest.mark.parametrize("name", TAPERED)
@pytest.mark.parametrize("function", [lambda x: x**3, torch.relu, lambda x: x.sign()])
def test_taper_of_a_scalar_state_leaves_a_nonlinear_analysis_as_it_is(name, function):
    start = torch.randn(20_000, 1).double() - 0.2
    predicted = function(start)
    covariance = torch.cat([start, predicted], 1).T.cov()
    gain = covariance[0, 1] / (covariance[1, 1] + 0.01)
    mean, variance = (
        start.mean() + gain * (1 - predicted.mean()),
        covariance[0] @ gain.new([1, -gain]),
    )
    model = static(np.zeros(1), function)
    estimate = TAPERED[name](model, start, taper=Wendland(3), seed=0).step([1.0])
    assert_close_to(estimate, filters.Estimate(mean, variance), 20_000 / 4)


@pytest.mark.parametrize("build", [EnKF, filters.GibbsEnKF])
def test_large_tapered_state_sees_a_threshold_that_the_mean_lies_below(build):
    model = static(np.full(420, -0.3), lambda x: x[..., ::10].relu())
    if build is not EnKF:
        model = model.replace(likelihood=StudentT(30.0, 0.05))
    estimate = build(model, 30, taper=Wendland(1), seed=0).step(np.full(42, 1.5))
    assert 1.2 < estimate.mean[::10].mean() < 2.3
