"""Filters and smoothers for state-space models."""

from torch_lenkf.filters.base import Filter
from torch_lenkf.filters.covariances import Dense, Diagonal, LowRank
from torch_lenkf.filters.enkf import EnKF
from torch_lenkf.filters.esmda import ESMDA
from torch_lenkf.filters.estimate import Estimate
from torch_lenkf.filters.hierarchical import (
    AugmentedModel,
    EnKS,
    GibbsEnKF,
    GibbsEnKS,
    Given,
    HierarchicalModel,
    MetropolisEnKS,
    ParticleEnKF,
    ParticleEnKS,
    Smoothed,
    enkf_log_likelihood,
)
from torch_lenkf.filters.ienks import IEnKS
from torch_lenkf.filters.kalman import KalmanFilter
from torch_lenkf.filters.lenkf import LEnKF
from torch_lenkf.filters.letkf import LETKF
from torch_lenkf.filters.mcmc_enkf import MCMCEnKF
from torch_lenkf.filters.model import StateSpaceModel
from torch_lenkf.filters.online import OnlineRNN
from torch_lenkf.filters.operators import Nonlinear
from torch_lenkf.filters.particle import ParticleFilter
from torch_lenkf.filters.tapers import GaspariCohn, Taper, Wendland

__all__ = [
    "ESMDA",
    "LETKF",
    "AugmentedModel",
    "Dense",
    "Diagonal",
    "EnKF",
    "EnKS",
    "Estimate",
    "Filter",
    "GaspariCohn",
    "GibbsEnKF",
    "GibbsEnKS",
    "Given",
    "HierarchicalModel",
    "IEnKS",
    "KalmanFilter",
    "LEnKF",
    "LowRank",
    "MCMCEnKF",
    "MetropolisEnKS",
    "Nonlinear",
    "OnlineRNN",
    "ParticleEnKF",
    "ParticleEnKS",
    "ParticleFilter",
    "Smoothed",
    "StateSpaceModel",
    "Taper",
    "Wendland",
    "enkf_log_likelihood",
]
