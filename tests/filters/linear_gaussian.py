"""A small linear-Gaussian problem, and a comparison of a filter with its exact answer."""

import torch

from torch_lenkf.filters import KalmanFilter, StateSpaceModel

TRANSITION = torch.tensor([[0.8, 0.3, 0.0], [-0.2, 0.7, 0.2], [0.1, 0.0, 0.6]]).double()
OPERATOR = torch.tensor([[1.0, 0.5, 0.0], [0.0, -1.0, 1.5]]).double()
PROCESS_NOISE = torch.tensor([[0.6, 0.2, 0.0], [0.2, 0.5, 0.1], [0.0, 0.1, 0.4]]).double()
OBSERVATION_NOISE = torch.tensor([[0.7, 0.2], [0.2, 0.3]]).double()

NAN = float("nan")
# Stage 2 is seen in part, and stage 3 not at all.
DATA = torch.tensor([[2.5, 1.0], [NAN, -2.0], [NAN, NAN], [-1.5, 2.0]]).double()


def linear_model(**changes):
    model = StateSpaceModel(
        TRANSITION,
        initial_mean=torch.tensor([1.0, -1.0, 0.5]).double(),
        initial_covariance=[2.0, 0.5, 1.5],
        process_noise=PROCESS_NOISE,
        operator=OPERATOR,
        observation_noise=OBSERVATION_NOISE,
    )
    return model.replace(**changes)


def assert_close_to(estimate, exact, effective_draws):
    """Means and variances lie within five standard errors of so many independent draws."""
    mean_error = (estimate.mean - exact.mean) / exact.std
    variance_error = estimate.variance / exact.variance - 1
    assert mean_error.abs().max() < 5 / effective_draws**0.5
    assert variance_error.abs().max() < 5 * (2 / effective_draws) ** 0.5


def exact_estimates(model, data=DATA):
    return KalmanFilter(model).run(data)
