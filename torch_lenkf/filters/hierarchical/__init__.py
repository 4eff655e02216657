"""Smoothing, unknown parameters and non-Gaussian data: Katzfuss, Stroud and Wikle (2020).

Use these names through `torch_lenkf.filters`.
"""

from torch_lenkf.filters.hierarchical.augmentation import AugmentedModel
from torch_lenkf.filters.hierarchical.conditionals import Given
from torch_lenkf.filters.hierarchical.enks import EnKS
from torch_lenkf.filters.hierarchical.gibbs_enkf import GibbsEnKF
from torch_lenkf.filters.hierarchical.gibbs_enks import GibbsEnKS, MetropolisEnKS
from torch_lenkf.filters.hierarchical.likelihood import enkf_log_likelihood
from torch_lenkf.filters.hierarchical.model import HierarchicalModel
from torch_lenkf.filters.hierarchical.particle_enkf import ParticleEnKF
from torch_lenkf.filters.hierarchical.particle_enks import ParticleEnKS
from torch_lenkf.filters.hierarchical.smoothed import Smoothed

__all__ = [
    "AugmentedModel",
    "EnKS",
    "GibbsEnKF",
    "GibbsEnKS",
    "Given",
    "HierarchicalModel",
    "MetropolisEnKS",
    "ParticleEnKF",
    "ParticleEnKS",
    "Smoothed",
    "enkf_log_likelihood",
]
