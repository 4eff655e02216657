"""Containers, precision, singular and sparse matrices, and functions that work in place."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.distributions import LogNormal
from torch.testing import assert_close

from tests.filters.every_filter import FILTERS
from tests.filters.linear_gaussian import (
    DATA,
    NAN,
    OPERATOR,
    TRANSITION,
    assert_close_to,
    linear_model,
)
from tests.hierarchical.truth import rts_smoother
from torch_lenkf import SamplerWarning, filters
from torch_lenkf.filters import Dense, EnKF, EnKS, KalmanFilter, StateSpaceModel, Wendland
from torch_lenkf.filters._linear_algebra import sparse as sparse_operators
from torch_lenkf.likelihoods import StudentT

VARIANCES = [0.1, 1e3, 2.0, 0.5]
RUNS = {
    "filter": lambda data, **changes: KalmanFilter(linear_model()).run(data, **changes).mean,
    "forecast": lambda data, **changes: (
        KalmanFilter(linear_model()).forecast(4, data=True, **changes).variance
    ),
    "smoother": lambda data, **changes: EnKS(linear_model(), 9, seed=0).run(data, **changes).mean,
    "likelihood": lambda data, **changes: filters.enkf_log_likelihood(
        linear_model(), data, 9, seed=0, **changes
    ),
}


def one_buffer(rows):
    buffer = np.zeros(2)
    for row in rows:
        buffer[:] = row.numpy()
        yield buffer


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(
    "column",
    [
        pd.Series(VARIANCES, index=[3, 0, 2, 1]),
        pd.Series(VARIANCES, index=list("abcd"), dtype="Float64"),
        pd.DataFrame({"first": VARIANCES, "second": VARIANCES}, index=[7, 5, 6, 4]),
        xarray.DataArray(VARIANCES, coords={"time": [3, 0, 2, 1]}),
        np.array(VARIANCES, dtype=">f8"),
        [Decimal(str(each)) for each in VARIANCES],
    ],
)
def test_changes_and_data_are_read_by_position(name, column):
    expected = RUNS[name](DATA, observation_noise=VARIANCES)
    assert_close(RUNS[name](one_buffer(DATA), observation_noise=column), expected)


def test_series_that_outlasts_its_changes_is_refused():
    with pytest.raises(ValueError, match="observation_noise has only 2 items"):
        KalmanFilter(linear_model()).run(iter(DATA), observation_noise=[1.0, 1.0])


def northing(mean, **changes):
    return StateSpaceModel(
        None, initial_mean=mean, process_noise=1e-4, observation_noise=4e-4, **changes
    )


@pytest.mark.parametrize(
    ("mean", "variance"), [([5.4e6 + 0.123], 1.0), (np.array([5_400_000]), 1.0), ([0.0], 1e14)]
)
def test_mean_without_a_dtype_keeps_the_digits_that_the_noise_needs(mean, variance):
    readings = 5.4e6 + 0.02 * np.random.default_rng(0).normal(size=20)
    given, typed = (
        KalmanFilter(northing(each, initial_covariance=variance)).run(readings)
        for each in (mean, np.array(mean, dtype=float))
    )
    assert torch.equal(given.mean, typed.mean)
    assert northing([5.4]).initial_mean.dtype == torch.float32
    assert northing(pd.DataFrame({"x": [5.4]})["x"]).initial_mean.dtype == torch.float64


def test_state_saved_in_float32_opens_in_a_model_that_was_widened():
    narrow, widened = (EnKF(northing(mean), 5) for mean in (torch.tensor([5.4e6]), [5.4e6]))
    widened.load_state_dict(narrow.state_dict())
    assert torch.equal(widened.members, narrow.members.double())


@pytest.mark.parametrize("build", [KalmanFilter, EnKF, EnKS])
def test_data_that_the_chosen_dtype_cannot_hold_warn(build):
    with pytest.warns(SamplerWarning, match="float32 rounds the data.*float64 initial_mean"):
        build(northing(torch.tensor([5.4e6]))).run([[5.4e6 + 0.1]])


SINGULAR = [
    np.zeros((3, 3)),
    np.diag([0, 0.1, 0]),
    np.outer([0.045, 0.3, 1e-4], [0.045, 0.3, 1e-4]),
    np.outer([0.245, 0.7, -1], [0.245, 0.7, -1]).astype(np.float32),
]


@pytest.mark.parametrize("noise", SINGULAR)
def test_singular_noise_gives_the_kalman_filter(noise):
    model = linear_model(process_noise=noise, initial_covariance=np.diag([2.0, 0.0, 1.5]))
    exact = rts_smoother(model.replace(initial_covariance=[2.0, 1e-8, 1.5]), DATA)
    assert_close(KalmanFilter(model).run(DATA)[-1].variance, exact[-1].variance)
    assert_close_to(EnKF(model, 20_000, seed=0).run(DATA)[-1], exact[-1], 20_000 / 50)
    assert_close_to(EnKS(model, 20_000, seed=0).run(DATA), exact[1:], 20_000 / 50)


def test_root_of_a_singular_matrix_passes_its_gradient_on():
    scale = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    shape = torch.tensor([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, 0.0]]).double()
    Dense(scale * shape).root(3).square().sum().backward()
    assert scale.grad.item() == pytest.approx(5.0)


def torch_sparse(matrix):
    return torch.tensor(matrix).to_sparse()


@pytest.mark.parametrize("name", ["kalman", "enkf", "tapered", "letkf", "ienks", "lenkf"])
@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.lil_matrix, torch_sparse, aslinearoperator]
)
def test_sparse_matrices_act_as_dense_ones(name, form, monkeypatch):
    monkeypatch.setattr(sparse_operators, "_DENSE_ELEMENTS", 0)
    model = linear_model(propagator=form(TRANSITION.numpy()), operator=form(OPERATOR.numpy()))
    estimates, expected = (
        FILTERS[name](each, seed=0).run(DATA) for each in (model, linear_model())
    )
    assert_close(estimates.mean, expected.mean, atol=1e-5, rtol=0)


def test_large_sparse_model_is_never_dense():
    size = 100_000
    identity = sparse.identity(size, format="csr")
    model = StateSpaceModel(
        0.5 * identity,
        initial_mean=np.zeros(size),
        process_noise=0.1 * identity,
        operator=identity[:3],
        observation_noise=1e-6 * identity[:3, :3],
    )
    estimate = EnKF(model, 8, seed=0).step([1.0, NAN, 2.0])
    assert_close(estimate.mean[[0, 2]], torch.tensor([1.0, 2.0]).double(), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": sparse.identity(4)}, r"operator has shape \[4, 4\]"),
        ({"propagator": NAN * sparse.identity(3)}, "propagator holds NaN"),
        ({"process_noise": np.diag([1.0, -1e-3, 1.0])}, "process_noise is not positive definite"),
    ],
)
def test_bad_matrices(changes, message):
    with pytest.raises(ValueError, match=message):
        linear_model(**changes)


def careless(function):
    """The same function, but it spoils its argument and returns a buffer that it uses again."""
    buffers = {}

    def wrapped(states):
        result = function(states)
        if result.requires_grad:
            return result
        states.fill_(NAN)
        return buffers.setdefault(result.shape, torch.empty_like(result)).copy_(result)

    return wrapped


@pytest.mark.parametrize("name", [*FILTERS, "enks"])
def test_careless_functions_change_nothing(name):
    def run(wrap):
        model = linear_model(
            propagator=wrap(lambda x: x @ TRANSITION.T),
            operator=wrap(lambda x: x @ OPERATOR.T),
            process_noise=0.5 if name == "mixture" else 0.0,
            observation_noise=4.0,
        )
        running = FILTERS.get(name, EnKS)(model, seed=0)
        running.step(None)
        running.forecast(2, data=True)
        return running.run(DATA).mean

    assert torch.equal(run(careless), run(lambda function: function))


def test_careless_parts_transitions_and_conditionals_change_nothing():
    def run(spoil):
        def parts(variance):
            noise = variance.clone()
            spoil(variance)
            return {"observation_noise": noise}

        def transition(previous):
            law = LogNormal(previous.log(), 0.1)
            spoil(previous)
            return law

        def conditional(given):
            for tensor in (given.states, given.data, given.latent, given.parameters["variance"]):
                spoil(tensor)
            return LogNormal(torch.zeros(len(given.states)), 0.1)

        priors, data = {"variance": LogNormal(0.0, 0.3)}, DATA.clone()
        static = filters.HierarchicalModel(linear_model(), priors, parts)
        drifting = filters.HierarchicalModel(
            linear_model(), priors, parts, {"variance": transition}
        )
        gibbs = filters.GibbsEnKF(
            static, 8, iterations=2, updates={"variance": conditional}, seed=0
        )
        paths = filters.ParticleEnKS(drifting, 30, 20, seed=0).run(data).parameters["variance"]
        return gibbs.run(data).mean, paths, data.nan_to_num()

    assert_close(run(lambda tensor: tensor.fill_(9.0)), run(lambda tensor: None), atol=0, rtol=0)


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
        EnKF(northing(torch.zeros(3)), members)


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
    model = northing(np.zeros(1), operator=function).replace(
        process_noise=0, observation_noise=0.01
    )
    estimate = TAPERED[name](model, start, taper=Wendland(3), seed=0).step([1.0])
    assert_close_to(estimate, filters.Estimate(mean, variance), 20_000 / 4)


@pytest.mark.parametrize("build", [EnKF, filters.GibbsEnKF])
def test_large_tapered_state_sees_a_threshold_that_the_mean_lies_below(build):
    model = northing(np.full(420, -0.3), operator=lambda x: x[..., ::10].relu())
    if build is not EnKF:
        model = model.replace(likelihood=StudentT(30.0, 0.05))
    estimate = build(model, 30, taper=Wendland(1), seed=0).step(np.full(42, 1.5))
    assert 1.2 < estimate.mean[::10].mean() < 2.3
