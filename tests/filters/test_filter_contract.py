"""What every filter promises: stepping, missing data, forecasts, and exact resumption."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.filters.every_filter import ENSEMBLE_FILTERS, FILTERS
from tests.filters.linear_gaussian import (
    DATA,
    NAN,
    OBSERVATION_NOISE,
    OPERATOR,
    TRANSITION,
    assert_close_to,
    linear_model,
)
from torch_lenkf.filters import EnKF, Estimate, KalmanFilter, StateSpaceModel


@pytest.fixture(params=FILTERS)
def build(request):
    return lambda model=None, seed=0: FILTERS[request.param](model or linear_model(), seed=seed)


def assert_same(first, second):
    assert torch.equal(first.mean, second.mean)
    assert torch.equal(first.variance, second.variance)


def test_a_series_is_its_stages_one_by_one(build):
    stepped = build()
    assert_same(build().run(DATA), Estimate.stack([stepped.step(row) for row in DATA]))
    assert stepped.stage == len(DATA)


@pytest.mark.parametrize("through", ["file", "torch.save"])
def test_resumed_run_is_exact(build, through, tmp_path):
    first, resumed, path = build(), build(seed=1), tmp_path / "new folder" / "state"
    first.run(DATA[:2])
    if through == "file":
        first.save(path)
        resumed.load(path)
    else:
        torch.save(first.state_dict(), tmp_path / "state")
        resumed.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    assert resumed.stage == 2
    assert_same(resumed.run(DATA[2:]), build().run(DATA)[2:])


def test_missing_value_is_an_observation_left_out(build):
    left_out = {"operator": OPERATOR[1:], "observation_noise": OBSERVATION_NOISE[1:, 1:]}
    assert_same(build().step([NAN, -2.0]), build().step([-2.0], **left_out))


@pytest.mark.parametrize("empty", [None, [], [NAN, NAN]])
def test_empty_stage_only_forecasts(build, empty):
    assert_same(build().step(empty), build().forecast()[0])


def test_forecast_leaves_the_filter_as_it_is(build):
    asked = build()
    assert asked.forecast(3).mean.shape == (3, 3)
    assert asked.forecast(3, data=True).mean.shape == (3, 2)
    assert_same(asked.run(DATA), build().run(DATA))


def test_operator_may_change_at_each_stage(build):
    model = linear_model(operator=None, observation_noise=2.0)
    padded = torch.tensor([[0.5, NAN, 1.0], [NAN, -1.0, NAN]])
    ragged = build(model).run([[0.5, 1.0], [-1.0]], operator=[[0, 2], [1]])
    assert_same(ragged, build(model).run(padded))


def test_failed_stage_loses_nothing(build):
    hurt = build()
    hurt.step(DATA[0])
    with pytest.raises(ValueError, match="stage 2"):
        hurt.step([1.0, 2.0, 3.0])
    with pytest.raises(Exception, match="stage 2"):
        hurt.step(DATA[1], propagator=lambda x: x * NAN)
    assert_same(hurt.run(DATA[1:]), build().run(DATA)[1:])


def test_global_generator_is_left_alone(build):
    before = torch.get_rng_state()
    build().run(DATA)
    assert torch.equal(torch.get_rng_state(), before)


def test_module_propagator_in_single_precision_keeps_no_graph(build):
    layer = torch.nn.Linear(3, 3)
    model = StateSpaceModel(layer, initial_mean=[0, 0, 0], process_noise=1, observation_noise=2)
    estimates = build(model).run(np.ones((2, 3)))
    assert estimates.mean.dtype == torch.float32
    assert not estimates.mean.requires_grad


def test_propagator_may_work_in_place(build):
    in_place = build(linear_model(propagator=lambda x: x.mul_(0.5)))
    in_place.forecast(2)
    assert_same(in_place.run(DATA), build(linear_model(propagator=lambda x: x * 0.5)).run(DATA))


@pytest.mark.parametrize("name", ENSEMBLE_FILTERS)
def test_seed_repeats_a_run_and_another_changes_it(name):
    def mean(seed):
        return FILTERS[name](linear_model(), seed=seed).run(DATA).mean

    assert torch.equal(mean(3), mean(3))
    assert not torch.equal(mean(3), mean(4))


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        pd.DataFrame,
        np.ma.masked_invalid,
        iter,
        lambda array: array.tolist(),
        lambda array: np.where(np.isnan(array), None, array).tolist(),
        lambda array: pd.DataFrame(array).convert_dtypes(),
    ],
)
def test_series_may_come_in_any_container(convert):
    series = convert(DATA.numpy())
    assert_same(KalmanFilter(linear_model()).run(series), KalmanFilter(linear_model()).run(DATA))


@pytest.mark.parametrize("data", [False, True])
def test_ensemble_forecast_approaches_the_exact_one(data):
    model = linear_model()
    exact = KalmanFilter(model).forecast(3, data=data)
    assert_close_to(EnKF(model, 10_000, seed=0).forecast(3, data=data), exact, 10_000)


def test_simulation_follows_the_model():
    model = linear_model()
    states, data = model.simulate(3000, seed=0)
    tolerance = {"atol": 5 * 0.7 * (2 / 3000) ** 0.5, "rtol": 0}
    moves = states[1:] - states[:-1] @ TRANSITION.T
    assert_close(moves.T.cov(), model.process_noise.dense(3), **tolerance)
    assert_close((data - states @ OPERATOR.T).T.cov(), OBSERVATION_NOISE, **tolerance)


def test_estimate_scores_itself():
    estimate = Estimate(torch.zeros(1, 4), torch.full((1, 4), 4.0))
    truth = torch.tensor([[1.0, -3.0, 3.9, -4.0]])
    assert_close(estimate.interval()[1], torch.full((1, 4), 2 * 1.959964))
    assert estimate.coverage(truth).item() == 0.75
    assert estimate.coverage(truth, level=0.5).item() == 0.25
    assert estimate.rmse(truth).item() == pytest.approx((41.21 / 4) ** 0.5)


def test_scores_leave_out_what_is_not_known():
    estimate = Estimate(torch.zeros(3), torch.ones(3))
    assert estimate.coverage([1.0, NAN, 7.0]).item() == 0.5
    assert estimate.rmse([1.0, NAN, 7.0]).item() == 5.0
    assert Estimate(torch.tensor([NAN, 0.0]), torch.ones(2)).rmse([1.0, 1.0]).isnan()


def test_truth_is_not_broadcast_across_components():
    scalar = Estimate(torch.zeros(3, 1), torch.ones(3, 1))
    assert scalar.rmse([1.0, -2.0, 3.0]).tolist() == [1.0, 2.0, 3.0]
    with pytest.raises(ValueError, match=r"truth has shape \[3, 2\]"):
        scalar.rmse(torch.zeros(3, 2))
