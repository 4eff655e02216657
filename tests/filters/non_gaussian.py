"""A scalar model in independent copies, its answer by quadrature, and a smooth field."""

import torch

from torch_lenkf.filters import Estimate, StateSpaceModel, Wendland

MEAN, VARIANCE = 0.5, 1.5
INDEPENDENT = Wendland(0.5)


def scalar_model(copies, **parts):
    return StateSpaceModel(
        None,
        initial_mean=torch.full((copies,), MEAN, dtype=torch.float64),
        initial_covariance=0.7,
        process_noise=VARIANCE - 0.7,
        **parts,
    )


def by_quadrature(values, latent_variance, likelihood=None, operator=lambda x: x):
    """The posterior of each component, given its own value."""
    grid = torch.linspace(-7, 8, 1201, dtype=torch.float64)
    predicted = operator(grid).unsqueeze(-1)
    if likelihood is None:
        density = (-((values - predicted) ** 2) / (2 * latent_variance)).exp()
    else:
        offsets = torch.linspace(-6, 6, 121, dtype=torch.float64).reshape(-1, 1, 1)
        latent = predicted + latent_variance**0.5 * offsets
        density = (likelihood.log_prob(latent, values) - offsets**2 / 2).exp().sum(0)
    weights = density.T * (-((grid - MEAN) ** 2) / (2 * VARIANCE)).exp()
    weights = weights / weights.sum(-1, keepdim=True)
    mean = weights @ grid
    return Estimate(mean, weights @ grid**2 - mean**2)


def smooth_field(size, length, dtype=torch.float64, **parts):
    """A stationary field with a Matern correlation, of which every third site is seen."""
    sites = torch.arange(size, dtype=torch.float64)
    distance = 3**0.5 * (sites.unsqueeze(-1) - sites).abs() / length
    correlation = (1 + distance) * (-distance).exp()
    model = StateSpaceModel(
        lambda x: 0.9 * x,
        initial_mean=torch.zeros(size, dtype=dtype),
        initial_covariance=correlation,
        process_noise=0.19 * correlation,
        operator=list(range(0, size, 3)),
        observation_noise=0.1,
    )
    return model.replace(**parts)
