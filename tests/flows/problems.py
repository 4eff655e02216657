"""Problems whose posterior is known, in closed form or by quadrature."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch.distributions import MultivariateNormal

import torch_lenkf as tl
from tests.tolerances import assert_mean


@dataclass
class Truth:
    mean: torch.Tensor
    covariance: torch.Tensor
    log_evidence: float

    def whiten(self, draws):
        root = torch.linalg.cholesky(self.covariance)
        return (draws.double() - self.mean) @ root.inverse().T

    def check(self, posterior, mean_bias=0.0, variance_bias=0.0):
        """Compare two moments. Members interact, so the replicates are the repetitions."""
        white = self.whiten(flat(posterior)).flatten(0, 1).transpose(0, 1)
        assert_mean(white.mean(1), 0.0, mean_bias)
        assert_mean(white.mT @ white / white.shape[1], torch.eye(len(self.mean)), variance_bias)


def flat(posterior):
    """`[members, draws, repetitions, dimension]` of a linear problem."""
    weights = posterior["weight"].flatten(-2)
    return torch.cat([weights, posterior["bias"]], -1) if "bias" in posterior else weights


def repeated(tensor, repetitions):
    return tensor.expand(repetitions, *tensor.shape) if repetitions else tensor


def correlated_prior(dimension):
    root = torch.eye(dimension).double() + 0.5 * torch.ones(dimension, dimension).tril()
    return MultivariateNormal(torch.linspace(-1, 0.5, dimension).double(), scale_tril=root)


def linear_gaussian(repetitions=0, rows=12, dimension=3, noise_var=2.5):
    """Few enough rows that the prior matters."""
    features = torch.randn(rows, dimension).double() * torch.linspace(0.3, 2, dimension)
    prior = correlated_prior(dimension)
    marginal = MultivariateNormal(
        features @ prior.mean,
        features @ prior.covariance_matrix @ features.T + noise_var * torch.eye(rows),
    )
    targets = marginal.sample()
    covariance = (prior.precision_matrix + features.T @ features / noise_var).inverse()
    mean = covariance @ (prior.precision_matrix @ prior.mean + features.T @ targets / noise_var)
    problem = tl.flows.LinearModel(
        repeated(features, repetitions),
        repeated(targets, repetitions),
        tl.likelihoods.Gaussian(noise_var),
        prior=prior,
        bias=False,
    )
    return problem, Truth(mean, covariance, marginal.log_prob(targets).item())


def by_quadrature(log_likelihood, prior_std, dimension=2, nodes=161):
    """The posterior under a centred normal prior, summed over a grid."""
    axis = torch.linspace(-6 * prior_std, 6 * prior_std, nodes).double()
    grid = torch.cartesian_prod(*[axis] * dimension).reshape(-1, dimension)
    log_prior = (-grid.square().sum(-1) / (2 * prior_std**2)).log_softmax(0)
    log_joint = log_likelihood(grid) + log_prior
    weights = log_joint.softmax(0)
    mean = weights @ grid
    covariance = (grid - mean).T * weights @ (grid - mean)
    return Truth(mean, covariance, log_joint.logsumexp(0).item())


def logistic(repetitions=0, rows=15, prior_std=2.0, separable=False):
    """A slope and an intercept. With few rows their posterior is skewed."""
    features = torch.randn(rows, 1).double()
    chances = (features[:, 0] > 0).double() if separable else (2 * features[:, 0] + 0.5).sigmoid()
    labels = torch.bernoulli(chances)

    def log_likelihood(grid):
        return F.logsigmoid((grid[:, :1] * features.T + grid[:, 1:]) * (2 * labels - 1)).sum(-1)

    problem = tl.flows.LogisticRegression(
        repeated(features, repetitions),
        repeated(labels, repetitions),
        prior=tl.priors.Normal(prior_std),
    )
    return problem, by_quadrature(log_likelihood, prior_std)
