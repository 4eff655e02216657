"""Filters and smoothers for state-space models."""

from torch_lenkf.filters.base import Filter
from torch_lenkf.filters.covariances import Dense, Diagonal, LowRank
from torch_lenkf.filters.enkf import EnKF
from torch_lenkf.filters.estimate import Estimate
from torch_lenkf.filters.kalman import KalmanFilter
from torch_lenkf.filters.lenkf import LEnKF
from torch_lenkf.filters.mcmc_enkf import MCMCEnKF
from torch_lenkf.filters.model import StateSpaceModel
from torch_lenkf.filters.operators import Nonlinear
from torch_lenkf.filters.particle import ParticleFilter
from torch_lenkf.filters.tapers import GaspariCohn, Taper, Wendland

__all__ = [
    "Dense",
    "Diagonal",
    "EnKF",
    "Estimate",
    "Filter",
    "GaspariCohn",
    "KalmanFilter",
    "LEnKF",
    "LowRank",
    "MCMCEnKF",
    "Nonlinear",
    "ParticleFilter",
    "StateSpaceModel",
    "Taper",
    "Wendland",
]
