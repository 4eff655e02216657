import pytest
import torch
from torch.testing import assert_close

from tests.filters.linear_gaussian import DATA, TRANSITION, assert_close_to, linear_model
from tests.hierarchical.truth import rts_smoother
from torch_lenkf import SamplerWarning
from torch_lenkf.filters import EnKF, IEnKS, KalmanFilter, StateSpaceModel

MEMBERS = 20_000


@pytest.mark.parametrize("lag", [1, 2, 6])
def test_approaches_the_fixed_lag_smoother(lag):
    model = linear_model()
    smoother = IEnKS(model, MEMBERS, lag=lag, seed=0)
    smoothed = smoother.smooth(DATA)
    assert len(smoothed.mean) == len(DATA)
    for stage in range(1, len(DATA) + 1):
        exact = rts_smoother(model, DATA[: stage + lag])
        assert_close_to(smoothed[stage - 1], exact[stage], MEMBERS / 20)
    assert_close_to(smoother.window, rts_smoother(model, DATA)[-lag - 1 :], MEMBERS / 20)


@pytest.mark.parametrize("count", [3, 12])
def test_on_a_linear_model_it_is_the_square_root_filter(count):
    model, start = linear_model(process_noise=0.0), torch.randn(count, 3).double()
    expected = EnKF(model, start, square_root=True, rotate=False, inflation=1.1).run(DATA)
    estimates = IEnKS(model, start, inflation=1.1).run(DATA)
    assert_close(estimates.mean, expected.mean)
    assert_close(estimates.variance, expected.variance)


def steep(**options):
    model = StateSpaceModel(
        torch.exp, initial_mean=torch.zeros(1).double(), process_noise=0.0, observation_noise=1e-4
    )
    return IEnKS(model, 200, seed=0, **options)


def test_iterations_find_a_posterior_that_one_update_misses():
    smoother = steep()
    smoother.step([5.0])
    initial = smoother.window[0]
    # The data fix exp(x) to 0.01, so x has the sd 0.01 / 5.
    assert initial.mean.item() == pytest.approx(1.6094, abs=0.001)
    assert initial.std.item() == pytest.approx(0.002, rel=0.5)
    assert (steep(iterations=1).step([5.0]).mean - 5).abs() > 0.5


def test_iterations_that_do_not_settle_warn():
    with pytest.warns(SamplerWarning, match="stage 1: the iterations have not settled"):
        steep(iterations=2).step([20.0])


def test_window_keeps_the_propagators_that_were_given_for_its_stages():
    model, start = linear_model(process_noise=0.0), torch.randn(9, 3).double()
    propagators = [factor * TRANSITION for factor in (0.5, 1.5, -1.0, 1.2)]
    smoother = IEnKS(model, start, lag=3)
    expected = KalmanFilter(model, start).run(DATA, propagator=propagators)
    assert_close(smoother.run(DATA, propagator=propagators).mean, expected.mean)
    with pytest.raises(ValueError, match="a saved state holds no model"):
        smoother.state_dict()
    smoother.run(DATA[:2])
    assert smoother.state_dict()["stage"] == 6


@pytest.mark.filterwarnings("error:.*may be too narrow")
def test_smoothing_warns_if_the_members_cannot_span_the_process_noise():
    with pytest.warns(SamplerWarning, match="12 members cannot span .* 12 dimensions"):
        IEnKS(linear_model(process_noise=0.5), 12, lag=3, seed=0).smooth(DATA)
    for noise, count in [(0.5, 13), ([0.5, 0.0, 0.0], 7), (0.0, 3)]:
        IEnKS(linear_model(process_noise=noise), count, lag=3, seed=0).smooth(DATA)
