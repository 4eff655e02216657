"""Affine-invariant ensemble methods, after Pidstrigach and Reich (2022).

A *problem* holds a model, its data and a Gaussian prior. Every method is called as
``method(problem, members, ...)`` and returns a `Posterior`. None has a step size that depends on
the data's scale, and none needs the model's derivative.
"""

from torch_lenkf.flows.aldi_flow import aldi
from torch_lenkf.flows.cox import CoxProcess
from torch_lenkf.flows.ensemble_transform import transform_langevin
from torch_lenkf.flows.feedback import feedback_particle_filter
from torch_lenkf.flows.kalman_bucy import kalman_bucy_filter
from torch_lenkf.flows.last_layer import last_layer_features
from torch_lenkf.flows.linear import LinearModel, LogisticRegression
from torch_lenkf.flows.nonlinear import NonlinearModel
from torch_lenkf.flows.problem import Problem
from torch_lenkf.flows.second_order import second_order_filter

__all__ = [
    "CoxProcess",
    "LinearModel",
    "LogisticRegression",
    "NonlinearModel",
    "Problem",
    "aldi",
    "feedback_particle_filter",
    "kalman_bucy_filter",
    "last_layer_features",
    "second_order_filter",
    "transform_langevin",
]
