"""Observation families, shared by samplers, filters, flows and prediction.

A family says how an observation arises from a real-valued *latent*: a network's output, or a
state seen through an observation operator.
"""

from torch_lenkf.likelihoods.base import ConditionallyGaussian, Likelihood
from torch_lenkf.likelihoods.bernoulli import Bernoulli
from torch_lenkf.likelihoods.categorical import Categorical
from torch_lenkf.likelihoods.censored import Probit, Rainfall
from torch_lenkf.likelihoods.custom import Custom
from torch_lenkf.likelihoods.gaussian import Gaussian
from torch_lenkf.likelihoods.negative_binomial import NegativeBinomial
from torch_lenkf.likelihoods.poisson import Poisson
from torch_lenkf.likelihoods.student_t import StudentT

__all__ = [
    "Bernoulli",
    "Categorical",
    "ConditionallyGaussian",
    "Custom",
    "Gaussian",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "Rainfall",
    "StudentT",
]
