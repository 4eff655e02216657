import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_lenkf import scores
from torch_lenkf.likelihoods import Categorical, Gaussian

numbers = st.floats(-100, 100)


@given(st.lists(numbers, min_size=1, max_size=12), numbers)
def test_crps_equals_its_definition(values, observed):
    draws = torch.tensor(values, dtype=torch.float64)
    expected = (draws - observed).abs().mean() - (draws - draws[:, None]).abs().mean() / 2
    torch.testing.assert_close(scores.crps(draws, draws.new_tensor(observed)), expected)


@given(st.lists(numbers, min_size=1, max_size=12), st.floats(0.01, 0.99))
def test_interval_equals_torchs_quantiles(values, level):
    draws = torch.tensor(values, dtype=torch.float64)
    expected = draws.quantile(draws.new_tensor([1 - level, 1 + level]) / 2)
    torch.testing.assert_close(scores.interval(draws, level), expected)


def test_missing_observations_are_left_out():
    draws = torch.arange(101.0)[:, None].expand(-1, 4)
    observed = torch.tensor([50, 6, 99, torch.nan])
    assert scores.coverage(draws, observed, level=0.9) == pytest.approx(2 / 3)
    assert scores.rmse(draws, observed) == pytest.approx(math.sqrt((44**2 + 49**2) / 3))


@pytest.mark.parametrize("score", [scores.coverage, scores.crps, scores.rmse])
def test_a_diverged_draw_shows_in_the_score(score):
    draws = torch.randn(200, 3)
    draws[5, 1] = torch.nan
    assert score(draws, torch.zeros(3)).isnan()


def test_nll_averages_densities_and_not_their_logarithms():
    outputs = torch.tensor([0.0, 1000.0]).reshape(1, 2, 1)
    expected = math.log(2) + math.log(2 * math.pi * 4) / 2
    assert scores.nll(outputs, torch.zeros(1), Gaussian(4.0)) == pytest.approx(expected)


def test_calibration_error_weights_bins_by_their_share():
    probabilities = torch.tensor([[0.9, 0.1, 0.0]] * 3 + [[0.2, 0.3, 0.5]])
    labels = torch.tensor([0, 0, 1, 2])
    expected = 0.75 * (0.9 - 2 / 3) + 0.25 * 0.5
    assert scores.calibration_error(probabilities, labels) == pytest.approx(expected)
    assert scores.accuracy(probabilities, labels) == 0.75


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: scores.rmse(torch.ones(9, 4, 1), torch.ones(4)), "must end in"),
        (lambda: scores.nll(torch.ones(1, 9, 4, 1), torch.ones(4), Gaussian()), "shape"),
        (lambda: scores.nll(torch.ones(1, 9, 1, 2), torch.tensor([2]), Categorical()), "class"),
        (lambda: scores.accuracy(torch.randn(4, 3), torch.zeros(4)), "logits"),
        (lambda: scores.accuracy(torch.eye(2), torch.tensor([1, 2])), "from 0 to 1"),
        (lambda: scores.interval(torch.ones(3), level=95), "level must lie"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
