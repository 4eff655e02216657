import itertools
import multiprocessing
import operator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.distributions import LogNormal, Normal, Uniform
from torch.testing import assert_close

from tests.filters.linear_gaussian import NAN, assert_close_to
from torch_lenkf import DivergenceError, SamplerWarning
from torch_lenkf.filters import ESMDA, Estimate

ROWS = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, -1.0], [3.0, 3.0]])
OBSERVED, VARIANCES = np.array([1.0, -1.0, 2.0, NAN]), np.array([0.1, 0.4, 0.2, 1.0])
PRIOR = Normal(torch.zeros(2), 2.0)
linear = partial(operator.matmul, ROWS)


def calibration(simulator=linear, **options):
    options = {"prior": PRIOR, "members": 30, "steps": 3, "seed": 0} | options
    return ESMDA(simulator, OBSERVED, VARIANCES, **options)


def assert_is_the_posterior(posterior, effective):
    weighted = ROWS[:3].T / VARIANCES[:3]
    covariance = np.linalg.inv(weighted @ ROWS[:3] + np.eye(2) / 4)
    exact = Estimate(
        *map(torch.tensor, (covariance @ weighted @ OBSERVED[:3], covariance.diagonal()))
    )
    assert_close_to(Estimate.from_draws(posterior["parameters"][:, 0]), exact, effective)


@pytest.mark.parametrize("steps", [1, 4, [28, 21, 12, 6]])
def test_linear_simulator_gives_the_posterior(steps):
    method = calibration(members=2000, steps=steps)
    posterior = method.run()
    assert_is_the_posterior(posterior, 2000 / 3)
    assert_close(method.predictions, posterior["parameters"][:, 0] @ torch.tensor(ROWS).T)


def test_named_bounded_parameters_match_quadrature():
    times = np.linspace(0, 2, 20)
    observed = 0.7 * np.exp(-1.5 * times)
    prior = {"rate": LogNormal(0.0, 1.0), "height": Uniform(0.0, 1.0)}

    def simulator(parameters):
        return parameters["height"] * np.exp(-parameters["rate"] * times)

    posterior = ESMDA(simulator, observed, 0.03**2, prior=prior, members=500, seed=0).run()
    grid = torch.cartesian_prod(torch.linspace(1, 2, 80), torch.linspace(0.55, 0.85, 80)).double()
    misfit = (
        grid[:, 1:] * (-grid[:, :1] * torch.tensor(times)).exp() - torch.tensor(observed)
    ) / 0.03
    weights = (prior["rate"].log_prob(grid[:, 0]) - misfit.square().sum(1) / 2).softmax(0)
    exact = Estimate(weights @ grid, weights @ (grid - weights @ grid) ** 2)
    draws = torch.cat([posterior["rate"], posterior["height"]], 1)
    assert_close_to(Estimate.from_draws(draws), exact, 500 / 3)


@pytest.mark.parametrize("failure", ["exception", None, NAN, [1.0, np.inf, 0.0, 0.0], [1.0, 2.0]])
def test_failed_members_are_replaced(failure):
    def flaky(parameters):
        if int(1e6 * parameters[0]) % 15:
            return linear(parameters)
        if failure == "exception":
            raise ArithmeticError("the solver did not converge")
        return failure

    method = calibration(flaky, members=1000)
    posterior = method.run()
    assert_is_the_posterior(posterior, 1000 / 3)
    assert min(posterior.info["failures"]) > 20
    assert_close(method.predictions, posterior["parameters"][:, 0] @ torch.tensor(ROWS).T)


def test_posterior_that_failures_cut_off_warns():
    method = calibration(
        lambda x: linear(x) if x[0] < 1.45 else None, members=200, max_failures=0.8
    )
    with pytest.warns(SamplerWarning, match="of a step's members failed"):
        assert method.run()["parameters"][..., 0].max() < 1.45


def test_too_many_failures_name_the_cause_and_lose_nothing():
    method = calibration()
    method.step()
    method.simulator = lambda parameters: 1 / 0
    with pytest.raises(DivergenceError, match=r"stage 2: 30 of 30 members .*ZeroDivisionError"):
        method.run()
    method.simulator = linear
    assert torch.equal(method.run()["parameters"], calibration().run()["parameters"])
    with pytest.raises(ValueError, match="must not count twice"):
        method.step()


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
)
def test_executor_changes_nothing(pool):
    with pool(2) as executor:
        parallel = calibration(executor=executor).run()
    assert torch.equal(parallel["parameters"], calibration().run()["parameters"])


@pytest.mark.parametrize("threaded", [False, True])
def test_simulator_may_work_in_place_and_reuse_its_output(threaded):
    buffer, start = np.zeros(4), np.random.default_rng(0).normal(size=(30, 2))

    def careless(parameters):
        np.matmul(ROWS, parameters, out=buffer)
        parameters[:] = 0
        return buffer

    with ThreadPoolExecutor(1) as pool:
        options = {"prior": None, "members": start, "executor": pool if threaded else None}
        results = [calibration(each, **options).run() for each in (careless, linear)]
    assert torch.equal(*(each["parameters"] for each in results))


@pytest.mark.parametrize("version", [1, 2])
def test_resumes_exactly_and_opens_a_state_of_each_version(version, tmp_path):
    first, resumed = calibration(), calibration(seed=1)
    first.step()
    first.save(tmp_path / "state")
    resumed.load(tmp_path / "state")
    assert torch.equal(resumed.run()["parameters"], first.run()["parameters"])

    path = Path(__file__).parents[1] / "fixtures" / f"filter-v{version}" / "esmda.safetensors"
    stored = calibration(members=100, seed=1)
    stored.load(path)
    assert stored.stage == 2
    assert torch.equal(stored.members, load_file(path)["members"])
    assert_is_the_posterior(stored.run(), 100 / 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": {"b": Uniform(0.0, 1.0), "a": Normal(0.0, 1.0)}}, "in the same order"),
        ({"prior": {"a": Normal(0.0, 1.0), "c": Uniform(0.0, 1.0)}}, "in the same order"),
        ({"prior": {"a": Normal(0.0, 1.0), "b": Uniform(0.0, 2.0)}}, "other bounds"),
        ({"observed": [0.1, 0.6]}, "other observed"),
        ({"observed": [0.1, NAN]}, "other observed"),
        ({"observation_noise": 2.0}, "other observation_noise"),
        ({"steps": [2, 2]}, "other steps"),
    ],
)
def test_state_of_another_problem_is_refused(changes, message, tmp_path):
    prior = {"a": Normal(0.0, 1.0), "b": Uniform(0.0, 1.0)}
    options = {"observed": [0.1, 0.5], "observation_noise": 1.0, "prior": prior, "steps": 2}
    build = partial(ESMDA, lambda named: np.array([*named.values()]), members=10, **options)
    saved, same, other = build(seed=0), build(seed=1), build(seed=1, **changes)
    saved.step()
    saved.save(tmp_path / "state")
    with pytest.raises(ValueError, match=message):
        other.load(tmp_path / "state")
    assert other.stage == 0
    same.load(tmp_path / "state")
    assert torch.equal(same.members, saved.members)


def marking(marker):
    calls = itertools.count()
    return lambda x: np.full(4, marker) if next(calls) % 30 == 7 else linear(x)


@pytest.mark.parametrize("marker", [0.0, -999.0])
def test_marker_of_failure_warns(marker):
    with pytest.warns(SamplerWarning) as caught:
        calibration(marking(marker)).run()
    assert any(f"such as {marker:g}. If that marks" in str(each.message) for each in caught)


def test_huge_marker_is_traced_to_its_member():
    with pytest.raises(DivergenceError, match=r"stage 1: .* member 7 reaches a size of 1e\+30"):
        calibration(marking(1e30)).run()


def test_misfit_and_too_few_members_warn():
    with pytest.warns(SamplerWarning, match="miss the data"):
        calibration(lambda x: np.full(4, 5.0)).run()
    with pytest.warns(SamplerWarning, match="span only 1 of 2 dimensions"):
        calibration(members=2)
    with pytest.warns(SamplerWarning, match="100 members are few for 80 parameters"):
        calibration(prior=Normal(torch.zeros(80), 1.0), members=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": lambda x: x}, "returned 2 values, but 4 are observed"),
        ({"prior": None}, "give a prior"),
        ({"members": np.ones((5, 2))}, "not both"),
        ({"steps": [1, -1]}, "positive factors"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calibration(**options).run()
