"""A run in transformed coordinates maps onto the original one."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

import torch_lenkf as tl
from torch_lenkf import flows

DIMENSION, MEMBERS, ROWS = 3, 12, 20
SHORT = {"warmup_time": 0.3, "draws": 2, "interval": 0.2}
METHODS = {
    "kalman_bucy": partial(flows.kalman_bucy_filter, steps=12),
    "stochastic": partial(flows.kalman_bucy_filter, steps=12, stochastic=True),
    "euler": partial(flows.kalman_bucy_filter, steps=20, tamed=False, grid="uniform"),
    "inflated": partial(flows.kalman_bucy_filter, steps=12, inflation=1.2, batch_size=8),
    "second_order": partial(flows.second_order_filter, steps=12),
    "feedback": partial(flows.feedback_particle_filter, steps=12),
    "aldi": partial(flows.aldi, **SHORT),
    "netf": partial(flows.transform_langevin, **SHORT),
    "transport": partial(flows.transform_langevin, transform="optimal_transport", **SHORT),
}


class Case:
    """A logistic regression in `theta`, and the same in `phi`, where `theta = phi @ A + b`."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        draw = partial(torch.randn, dtype=torch.float64)
        left, right = torch.linalg.qr(draw(2, DIMENSION, DIMENSION)).Q
        self.matrix = left * torch.logspace(-3, 3, DIMENSION, dtype=torch.float64) @ right
        self.shift = draw(DIMENSION)
        self.features, self.labels = draw(ROWS, DIMENSION), torch.arange(ROWS).double() % 2
        self.start = draw(MEMBERS, DIMENSION)

    def to_phi(self, theta):
        return torch.linalg.solve(self.matrix, theta - self.shift, left=False)

    def to_theta(self, phi):
        return phi @ self.matrix + self.shift

    def prior_of_phi(self):
        # QR gives the covariance's Cholesky factor without squaring the condition number.
        upper = torch.linalg.qr(self.matrix.inverse()).R
        root = upper.T * upper.diagonal().sign()
        return MultivariateNormal(self.to_phi(0 * self.start[:1])[0], scale_tril=root)

    def gap(self, method, linear):
        problem = flows.LogisticRegression(self.features, self.labels, bias=False)
        theta = method(problem, self.start, seed=1)["weight"].squeeze(2)
        assert (theta[:, -1] - self.start).abs().max() > 0.1
        if linear:
            self.shift = 0 * self.shift
        phi = method(self.transformed(linear), self.to_phi(self.start), seed=1)
        return (self.to_theta(phi[phi.names[0]].flatten(2)) - theta).abs().max()

    def transformed(self, linear):
        prior = self.prior_of_phi()
        if linear:
            features = self.features @ self.matrix.T
            return flows.LogisticRegression(features, self.labels, prior=prior, bias=False)
        return flows.NonlinearModel(
            lambda phi, rows: self.to_theta(phi) @ rows.T,
            self.features,
            self.labels,
            tl.likelihoods.Bernoulli(),
            prior=prior,
            dimension=DIMENSION,
        )


@pytest.mark.parametrize("linear", [True, False], ids=["with gradients", "without"])
@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**31))
def test_paths_agree_at_a_condition_number_of_a_million(name, linear, seed):
    assert Case(seed).gap(METHODS[name], linear) < 1e-6


def test_dropout_gives_up_invariance():
    assert Case(0).gap(partial(flows.kalman_bucy_filter, steps=12, dropout=0.5), True) > 1e-2


@settings(max_examples=5)
@given(seed=st.integers(0, 2**31))
def test_the_optimizer_is_invariant_across_parameter_groups(seed):
    case = Case(seed)

    def run(start, to_theta):
        parts = [part.clone().requires_grad_() for part in start.split([1, 2], 1)]
        groups = [{"params": [part]} for part in parts]
        sampler = tl.ALDI(groups, 0.05, num_data=ROWS, chains=MEMBERS, seed=1)
        for _ in range(15):
            sampler.zero_grad()
            logits = to_theta(torch.cat(parts, 1)) @ case.features.T
            F.binary_cross_entropy_with_logits(logits, case.labels.expand_as(logits)).backward()
            sampler.step()
        return to_theta(torch.cat(parts, 1)).detach()

    original = run(case.start, lambda theta: theta)
    assert (run(case.to_phi(case.start), case.to_theta) - original).abs().max() < 1e-6
