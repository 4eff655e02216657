"""What `tl.ALDI` does beyond the contract of all samplers."""

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.tolerances import assert_mean


def test_it_samples_a_badly_scaled_regression_with_no_tuning():
    rows, temperature, prior_std = 50, 0.5, 3.0
    features = torch.randn(rows, 2).double() * torch.tensor([0.02, 300.0])
    targets = torch.randn(rows, 1).double() + 1
    design = torch.cat([features, torch.ones(rows, 1)], 1)
    precision = design.T @ design + torch.eye(3) / prior_std**2
    mean = torch.linalg.solve(precision, design.T @ targets).flatten()

    model = tl.Ensemble(nn.Linear(2, 1).double(), 300)
    prior = tl.priors.Normal(prior_std)
    sampler = tl.ALDI(model.parameters(), 0.1, num_data=rows, prior=prior, temperature=temperature)
    posterior = tl.Posterior(model, burn_in=400, every=20)
    for _ in range(1000):
        sampler.zero_grad()
        ((model(features) - targets).square().mean() / 2).backward()
        sampler.step()
        posterior.collect()

    draws = torch.cat([posterior["weight"].flatten(2), posterior["bias"]], 2)
    white = (draws - mean) @ torch.linalg.cholesky(precision / temperature)
    assert_mean(white.mean(1), 0.0)
    assert_mean(white.mT @ white / white.shape[1], torch.eye(3), bias=0.01)
    readings = sampler.diagnostics()
    assert_mean(readings["kinetic_temperature"], temperature, bias=0.005)
    assert readings["time_step"].tolist() == pytest.approx([0.1] * 300)


def test_too_few_chains_are_refused_as_soon_as_that_is_known():
    with pytest.raises(ValueError, match="at least 6 chains for 4 coordinates, got 5"):
        tl.ALDI(tl.Ensemble(nn.Linear(3, 1), 5).parameters(), 0.05, num_data=10)

    model = nn.Linear(3, 1)
    sampler = tl.ALDI(model.parameters(), 0.05, num_data=10)
    model(torch.ones(3)).backward()
    with pytest.raises(ValueError, match="got 1"):
        sampler.step()


def test_chains_that_start_together_are_refused_and_nothing_moves():
    apart, together = torch.randn(8, 2).requires_grad_(), torch.ones(8, 2).requires_grad_()
    groups = [{"params": [apart]}, {"params": [together], "lr": 0.01}]
    sampler = tl.ALDI(groups, 0.05, num_data=10, chains=8)
    before = apart.clone()
    (apart + together).square().mean().backward()
    with pytest.raises(ValueError, match="start them apart"):
        sampler.step()
    assert torch.equal(apart, before) and sampler.steps == 0
