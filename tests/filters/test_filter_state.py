"""The stored state of a filter: files of every version open, and wrong ones change nothing."""

import os
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

from tests.filters.every_filter import FILTERS
from tests.filters.linear_gaussian import DATA, NAN, assert_close_to, exact_estimates, linear_model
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

# Each file was saved by the filter below, with seed 0, after the first two stages of DATA.
FIXTURES = Path(__file__).parents[1] / "fixtures" / "filter-v1"
SAVED_BY = {
    "enkf": lambda seed: EnKF(linear_model(), 100, seed=seed),
    "lenkf": lambda seed: LEnKF(linear_model(), 100, burn_in=18, seed=seed),
    "mcmc_enkf": lambda seed: MCMCEnKF(linear_model(), 100, seed=seed),
    "particle": lambda seed: ParticleFilter(linear_model(observation_noise=9.0), 100, seed=seed),
    "kalman": lambda seed: KalmanFilter(linear_model()),
    "../filter-v2/kalman": lambda seed: KalmanFilter(linear_model()),
    "letkf": lambda seed: LETKF(linear_model(), 100, taper=Wendland(100), seed=seed),
    "ienks": lambda seed: IEnKS(linear_model(), 100, lag=2, seed=seed),
}


@pytest.mark.parametrize("name", SAVED_BY)
def test_saved_state_opens_and_goes_on(name):
    resumed, path = SAVED_BY[name](seed=1), FIXTURES / f"{name}.safetensors"
    resumed.load(path)
    assert (resumed.stage, resumed.noise.seed) == (2, 0)
    for attribute, saved in safetensors.torch.load_file(path).items():
        assert torch.equal(getattr(resumed, attribute), saved)
    exact = exact_estimates(resumed.model)
    assert_close_to(resumed.estimate, exact[1], 100 / 4)
    assert_close_to(resumed.run(DATA[2:]), exact[2:], 100 / 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "upgrade torch-lenkf"),
        ({"version": None}, "no format version"),
        ({"filter": "LEnKF"}, "saved by LEnKF, not by EnKF"),
        ({"stage": -1}, "the saved stage"),
        ({"noise": {"seed": 3}}, "damaged"),
        ({"noise": {"seed": 3, "counter": "many"}}, "damaged"),
        ({"members": torch.zeros(5, 3).double()}, r"saved as \[5, 3\]"),
        ({"members": torch.zeros(12, 3)}, "torch.float32"),
        ({"members": torch.full((12, 3), NAN).double()}, "damaged"),
    ],
)
def test_state_that_does_not_fit_changes_nothing(changes, message):
    other, enkf, untouched = (FILTERS["enkf"](linear_model(), seed=seed) for seed in (1, 0, 0))
    other.step(DATA[0])
    with pytest.raises(ValueError, match=message):
        enkf.load_state_dict(other.state_dict() | changes)
    assert torch.equal(enkf.run(DATA).mean, untouched.run(DATA).mean)


@pytest.mark.parametrize("kind", ["empty", "cut short", "pickle", "other tensors"])
def test_other_files_are_refused(kind, tmp_path):
    kalman, path = KalmanFilter(linear_model()), tmp_path / "state"
    if kind == "pickle":
        torch.save(kalman.state_dict(), path)
    elif kind == "other tensors":
        safetensors.torch.save_file({"weight": torch.zeros(2)}, path)
    else:
        kalman.save(path)
        path.write_bytes(path.read_bytes()[: 0 if kind == "empty" else -8])
    with pytest.raises(ValueError, match="not a filter state written by save"):
        kalman.load(path)


def test_failed_save_keeps_the_older_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left on device")

    kalman, path = KalmanFilter(linear_model()), tmp_path / "state"
    kalman.save(path)
    kalman.step(DATA[0])
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        kalman.save(path)
    kalman.load(path)
    assert_close(kalman.mean, kalman.model.initial_mean)
    assert list(tmp_path.iterdir()) == [path]
