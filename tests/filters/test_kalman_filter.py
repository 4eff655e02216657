import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.filters import linear_gaussian as problem
from tests.filters.linear_gaussian import DATA, exact_estimates, linear_model
from torch_lenkf.filters import KalmanFilter, StateSpaceModel
from torch_lenkf.likelihoods import Gaussian


def joint_law(model, stages):
    """The last state and all data, as one Gaussian: a linear map of all the noises."""
    sources = torch.block_diag(model.initial_covariance.dense(3), *[problem.PROCESS_NOISE] * stages)
    identity = torch.eye(len(sources)).double()
    state, seen = identity[:3], []
    for stage in range(1, stages + 1):
        state = problem.TRANSITION @ state + identity[3 * stage : 3 * stage + 3]
        seen.append(problem.OPERATOR @ state)
    joint = torch.cat([state, *seen])
    noise = torch.block_diag(torch.zeros(3, 3), *[problem.OBSERVATION_NOISE] * stages)
    return joint[:, :3] @ model.initial_mean, joint @ sources @ joint.T + noise


def test_filter_equals_conditioning_the_joint_gaussian():
    model = linear_model()
    mean, covariance = joint_law(model, len(DATA))
    seen = 3 + (~DATA.flatten().isnan()).nonzero().squeeze(-1)
    values = DATA[~DATA.isnan()]
    marginal = MultivariateNormal(mean[seen], covariance[seen][:, seen])
    gain = covariance[:3, seen] @ marginal.precision_matrix

    kalman = KalmanFilter(model)
    kalman.run(DATA)

    assert_close(kalman.mean, mean[:3] + gain @ (values - mean[seen]))
    assert_close(kalman.covariance, covariance[:3, :3] - gain @ covariance[seen, :3])
    assert_close(kalman.log_likelihood, marginal.log_prob(values))


def test_forecasts_of_state_and_data_match_the_joint_gaussian():
    model = linear_model()
    mean, covariance = joint_law(model, 2)
    state, data = KalmanFilter(model).forecast(2), KalmanFilter(model).forecast(2, data=True)
    assert_close(state.mean[-1], mean[:3])
    assert_close(state.variance[-1], covariance.diagonal()[:3])
    assert_close(data.mean.flatten(), mean[3:])
    assert_close(data.variance.flatten(), covariance.diagonal()[3:])


def test_affine_functions_do_as_well_as_matrices():
    model = linear_model(
        propagator=lambda x: x @ problem.TRANSITION.T,
        operator=lambda x: x @ problem.OPERATOR.T + 100,
    )
    estimates, exact = exact_estimates(model, DATA + 100), exact_estimates(linear_model())
    assert_close(estimates.mean, exact.mean)
    assert_close(estimates.variance, exact.variance)


@pytest.mark.parametrize("part", ["propagator", "operator"])
def test_nonlinear_model_is_refused(part):
    model = linear_model(operator=None, observation_noise=0.5).replace(**{part: torch.tanh})
    with pytest.raises(ValueError, match=f"stage 1: .*linear {part}"):
        KalmanFilter(model).step(torch.zeros(3))


def test_gaussian_likelihood_adds_to_the_observation_noise():
    layered = exact_estimates(linear_model(observation_noise=0.2, likelihood=Gaussian(0.5)))
    assert_close(layered.variance, exact_estimates(linear_model(observation_noise=0.7)).variance)


def test_vague_prior_keeps_a_positive_variance_in_single_precision():
    model = StateSpaceModel(
        None,
        initial_mean=torch.zeros(1),
        initial_covariance=1e7,
        process_noise=0.0,
        observation_noise=0.01,
    )
    assert KalmanFilter(model).step(3.0).variance.item() == pytest.approx(0.01, rel=1e-3)


def test_a_covariance_that_the_user_sets_is_used():
    kalman = KalmanFilter(linear_model())
    kalman.covariance *= 3
    expected = KalmanFilter(linear_model(initial_covariance=[6.0, 1.5, 4.5])).run(DATA)
    assert_close(kalman.run(DATA).variance, expected.variance)
