"""No function of the user's can alter a filter by working in place."""

import pytest
import torch
from torch.distributions import LogNormal
from torch.testing import assert_close

from tests.filters.every_filter import FILTERS
from tests.filters.linear_gaussian import (
    DATA,
    NAN,
    OPERATOR,
    TRANSITION,
    linear_model,
)
from torch_lenkf import filters
from torch_lenkf.filters import EnKS


def careless(function):
    """The same function, but it spoils its argument and returns a buffer that it uses again."""
    buffers = {}

    def wrapped(states):
        result = function(states)
        if result.requires_grad:
            return result
        states.fill_(NAN)
        return buffers.setdefault(result.shape, torch.empty_like(result)).copy_(result)

    return wrapped


@pytest.mark.parametrize("name", [*FILTERS, "enks"])
def test_careless_functions_change_nothing(name):
    def run(wrap):
        model = linear_model(
            propagator=wrap(lambda x: x @ TRANSITION.T),
            operator=wrap(lambda x: x @ OPERATOR.T),
            process_noise=0.5 if name == "mixture" else 0.0,
            observation_noise=4.0,
        )
        running = FILTERS.get(name, EnKS)(model, seed=0)
        running.step(None)
        running.forecast(2, data=True)
        return running.run(DATA).mean

    assert torch.equal(run(careless), run(lambda function: function))


def test_careless_parts_transitions_and_conditionals_change_nothing():
    def run(spoil):
        def parts(variance):
            noise = variance.clone()
            spoil(variance)
            return {"observation_noise": noise}

        def transition(previous):
            law = LogNormal(previous.log(), 0.1)
            spoil(previous)
            return law

        def conditional(given):
            for tensor in (given.states, given.data, given.latent, given.parameters["variance"]):
                spoil(tensor)
            return LogNormal(torch.zeros(len(given.states)), 0.1)

        priors, data = {"variance": LogNormal(0.0, 0.3)}, DATA.clone()
        static = filters.HierarchicalModel(linear_model(), priors, parts)
        drifting = filters.HierarchicalModel(
            linear_model(), priors, parts, {"variance": transition}
        )
        gibbs = filters.GibbsEnKF(
            static, 8, iterations=2, updates={"variance": conditional}, seed=0
        )
        paths = filters.ParticleEnKS(drifting, 30, 20, seed=0).run(data).parameters["variance"]
        return gibbs.run(data).mean, paths, data.nan_to_num()

    assert_close(run(lambda tensor: tensor.fill_(9.0)), run(lambda tensor: None), atol=0, rtol=0)
