"""Inputs are read by position and keep their precision, whatever their container."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from torch.testing import assert_close

from tests.filters.linear_gaussian import (
    DATA,
    linear_model,
)
from torch_lenkf import SamplerWarning, filters
from torch_lenkf.filters import EnKF, EnKS, KalmanFilter, StateSpaceModel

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
