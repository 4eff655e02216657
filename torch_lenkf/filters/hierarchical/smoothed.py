"""What a smoother with unknown parameters returns."""

from dataclasses import dataclass

from torch_lenkf.filters.estimate import Estimate
from torch_lenkf.posterior import Posterior


@dataclass(frozen=True)
class Smoothed:
    """The joint distribution of parameters and states, given a whole series.

    Attributes:
        parameters: ``[chains, draws, ...]`` for each name; for one that varies in time,
            ``[chains, draws, stages, ...]``. It is empty if the model has no parameters.
        states: at stages 1 and later. Its draws, ``[stages, chains * draws, p]``, go with those
            of the parameters, chain after chain.
        initial: the state at stage 0.
    """

    parameters: Posterior
    states: Estimate
    initial: Estimate
