"""Each mistake gets a message that names its cause and, once a filter runs, the stage."""

import warnings

import pytest
import torch

from tests.filters.every_filter import ENSEMBLE_FILTERS, FILTERS
from tests.filters.linear_gaussian import DATA, NAN, linear_model
from tests.filters.non_gaussian import scalar_model
from torch_lenkf import DivergenceError, SamplerWarning
from torch_lenkf.filters import EnKF, GaspariCohn, KalmanFilter, LEnKF, LowRank, Wendland
from torch_lenkf.likelihoods import Poisson

INDEFINITE = [[1.0, 2.0], [2.0, 1.0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation_noise": INDEFINITE}, "observation_noise is not positive definite"),
        ({"observation_noise": [[1.0, 0.5], [0.0, 1.0]]}, "observation_noise is not symmetric"),
        ({"observation_noise": 0.0}, "observation_noise is not positive definite"),
        ({"observation_noise": LowRank([[1.0], [1.0]])}, "observation_noise is not positive"),
        ({"observation_noise": [1.0, 1.0, 1.0]}, "observation_noise is for 3 values"),
        ({"process_noise": -1.0}, "process_noise is not positive definite"),
        ({"process_noise": [1.0, NAN, 1.0]}, "process_noise holds NaN"),
        ({"process_noise": torch.ones(3, 2)}, "process_noise must be a square"),
        ({"process_noise": [1.0, 1.0]}, "process_noise is for 2 components"),
        ({"operator": torch.ones(2, 4)}, r"operator has shape \[2, 4\]"),
        ({"operator": [0, 3]}, "operator has the index 3"),
        ({"operator": [0.0, 1.0]}, "operator is a vector of floats"),
        ({"operator": [True, False]}, "operator is a mask of 2"),
        ({"operator": lambda x: x.sum()}, "the operator turned states"),
        ({"propagator": torch.eye(2)}, r"propagator must be a callable or a \[3, 3\]"),
        ({"propagator": lambda x: x[..., :2]}, "the propagator turned states"),
        ({"propagator": lambda x: x.numpy()}, "the propagator must return a tensor"),
        ({"likelihood": "poisson"}, "likelihood must be a family"),
        ({"noise": 1.0}, "a model has no part 'noise'"),
    ],
)
def test_bad_part_of_the_model(changes, message):
    enkf = EnKF(linear_model(), 5, seed=0)
    enkf.step(DATA[0])
    with pytest.raises((ValueError, TypeError), match=f"stage 2: {message}"):
        enkf.step(DATA[0], **changes)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([1.0, 2.0, 3.0], "the data have 3 values, but the operator gives 2"),
        (DATA, "one stage's data must be a vector"),
        ([1.0, float("inf")], "the data hold an infinite value"),
        (["a", "b"], "the data must be an array of numbers"),
    ],
)
def test_bad_data(observed, message):
    with pytest.raises((ValueError, TypeError), match=f"stage 1: {message}"):
        EnKF(linear_model(), 5).step(observed)


def test_counts_are_checked_and_gaussian_filters_refuse_them():
    model = scalar_model(2, observation_noise=0.1, likelihood=Poisson())
    with pytest.raises(ValueError, match="stage 1: Poisson observations must be counts"):
        LEnKF(model, 5).step([1, -2])
    for gaussian in (EnKF(model, 5), KalmanFilter(model)):
        with pytest.raises(ValueError, match=r"stage 1: .*use LEnKF or MCMCEnKF"):
            gaussian.step([1, 2])


def test_bad_series():
    enkf = EnKF(linear_model(), 5)
    with pytest.raises(ValueError, match="empty"):
        enkf.run([])
    with pytest.raises(ValueError, match="one item for each of the stages"):
        enkf.run(DATA, operator=[[0, 1]])
    assert enkf.stage == 0


@pytest.mark.parametrize("part", ["propagator", "operator"])
@pytest.mark.parametrize("name", FILTERS)
def test_function_that_returns_nan_stops_the_filter(name, part):
    model = linear_model(operator=None, observation_noise=2.0)
    running = FILTERS[name](model, seed=0)
    running.step(None)
    with pytest.raises(DivergenceError, match=f"stage 2: the .*{part} returned NaN") as caught:
        running.step(torch.zeros(3), **{part: lambda x: x * NAN})
    assert caught.value.step == 2
    assert running.estimate.mean.isfinite().all()


@pytest.mark.parametrize("name", ["enkf", "square root", "tapered", "mcmc", "particle"])
def test_equal_members_are_reported_once(name):
    model = linear_model(initial_covariance=0.0, process_noise=0.0)
    with pytest.warns(SamplerWarning, match="stage 1: the ensemble has collapsed") as caught:
        estimates = FILTERS[name](model, seed=0).run(DATA)
    assert len(caught) == 1
    assert estimates.mean.isfinite().all()


def test_ensemble_that_has_lost_the_data_is_reported():
    model = scalar_model(30, observation_noise=0.1).replace(process_noise=1e-6)
    with pytest.warns(SamplerWarning, match="stage 5: the ensemble has collapsed away"):
        EnKF(model, 5, seed=0).run(torch.full((6, 30), 10.0))


def test_ensemble_that_loses_the_data_later_is_reported_within_ten_stages():
    model = scalar_model(30, observation_noise=0.1).replace(process_noise=1e-6)
    enkf = EnKF(model, 5, seed=0)
    enkf.run(torch.full((6, 30), 0.5))
    with pytest.warns(SamplerWarning, match="the ensemble has collapsed away"):
        enkf.run(torch.full((9, 30), 10.0))


@pytest.mark.parametrize("name", [name for name in ENSEMBLE_FILTERS if name != "particle"])
def test_fewer_members_than_components_is_no_error(name):
    model = scalar_model(60, observation_noise=0.5)
    data = model.simulate(3, seed=0)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimates = FILTERS[name](model, members=4, seed=0).run(data)
    assert estimates.mean.isfinite().all()
    assert (estimates.variance > 0).all()


@pytest.mark.parametrize("square_root", [False, True])
def test_ensemble_that_overflows_names_the_stage(square_root):
    model = linear_model(propagator=lambda x: 1e200 * x)
    with pytest.raises(DivergenceError, match="stage 1: "):
        EnKF(model, 5, square_root=square_root, seed=0).step(DATA[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wendland(0), "radius must be positive"),
        (lambda: GaspariCohn(6, period=10), "more than half of the period"),
        (lambda: Wendland(1, [[0.0, NAN]]), "positions must be finite"),
        (lambda: EnKF(linear_model(), 1), "members must be at least 2"),
        (lambda: EnKF(linear_model(), taper=3), "taper must be"),
        (lambda: EnKF(linear_model(), inflation=0), "inflation must be positive"),
        (lambda: EnKF(linear_model(), taper=Wendland(1, [0, 1])).step(DATA[0]), "2 positions"),
        (lambda: EnKF(torch.sin), "model must be a StateSpaceModel"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("name", ENSEMBLE_FILTERS)
def test_ensemble_of_nothing_but_nan_stops_at_once(name):
    running = FILTERS[name](linear_model(), seed=0)
    for attribute in running.stored:
        setattr(running, attribute, getattr(running, attribute) * NAN)
    with pytest.raises(DivergenceError, match="stage 1: the members already hold NaN"):
        running.step(DATA[0])


@pytest.mark.parametrize("name", ["lenkf", "mixture", "mcmc", "particle"])
def test_missing_counts_do_not_poison_a_filter(name):
    model = scalar_model(3, observation_noise=0.1, likelihood=Poisson())
    counts = torch.tensor([[2, NAN, 0], [NAN, NAN, NAN], [NAN, 4, 1]])
    estimates = FILTERS[name](model, seed=0).run(counts)
    assert (estimates.mean.isfinite() & (estimates.variance > 0)).all()
