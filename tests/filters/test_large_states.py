"""A large state costs memory in proportion to its size, whichever route the analysis takes."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.filters.linear_gaussian import assert_close_to
from torch_lenkf.filters import (
    EnKF,
    Estimate,
    GaspariCohn,
    LEnKF,
    LowRank,
    MCMCEnKF,
    StateSpaceModel,
    Wendland,
)

SIZE, MEMBERS = 3000, 6
TAPER = GaspariCohn(4, period=SIZE)
LOW_RANK = LowRank(torch.linspace(-0.1, 0.1, 2 * SIZE).reshape(SIZE, 2), 0.5)

FILTERS = {
    "enkf": EnKF,
    "square root": partial(EnKF, square_root=True),
    "tapered": partial(EnKF, taper=TAPER),
    "tapered square root": partial(EnKF, square_root=True, taper=TAPER),
    "lenkf": partial(LEnKF, iterations=2),
    "tapered lenkf": partial(LEnKF, iterations=2, taper=TAPER),
    "mixture": partial(LEnKF, iterations=2, prior="mixture"),
    "mcmc": partial(MCMCEnKF, taper=TAPER),
}
PARTS = {
    "plain": {},
    "low rank": {"process_noise": LOW_RANK, "observation_noise": LOW_RANK},
    "nonlinear": {"operator": torch.tanh},
}


class LargestTensor(TorchFunctionMode):
    elements = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def random_walk(size):
    return StateSpaceModel(
        None, initial_mean=torch.zeros(size), process_noise=0.5, observation_noise=2.0
    )


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("name", FILTERS)
def test_no_square_matrix_is_formed(name, parts):
    model = random_walk(SIZE).replace(**PARTS[parts])
    data = model.simulate(1, seed=0)[1]
    data[0, ::7] = torch.nan
    with LargestTensor() as largest:
        estimate = FILTERS[name](model, MEMBERS, seed=0).run(data)
    assert estimate.mean.isfinite().all()
    assert SIZE * MEMBERS <= largest.elements <= 10 * SIZE * MEMBERS


@pytest.mark.parametrize("name", ["tapered", "tapered square root", "tapered lenkf"])
def test_large_state_approaches_the_kalman_filter(name):
    size, members = 500, 400
    settings = {"iterations": 12} if "lenkf" in name else {}
    running = FILTERS[name](random_walk(size), members, taper=Wendland(2), seed=0, **settings)
    estimate = running.step(torch.full((size,), 3.0))
    # The components are independent copies of one problem, so their estimates can be pooled.
    pooled = Estimate(estimate.mean.mean(), estimate.variance.mean())
    exact = Estimate(torch.tensor(3 * 1.5 / 3.5), torch.tensor(2 * 1.5 / 3.5))
    assert_close_to(pooled, exact, size * members / 8)


@pytest.mark.parametrize("name", ["tapered", "tapered square root"])
def test_vague_prior_leaves_the_data_and_their_noise(name):
    model = random_walk(600).replace(initial_covariance=1e4, observation_noise=1e-2)
    estimate = FILTERS[name](model, 20, taper=Wendland(4), seed=0).step(torch.ones(600))
    pooled = Estimate(estimate.mean.mean(), estimate.variance.mean())
    assert_close_to(pooled, Estimate(torch.tensor(1.0), torch.tensor(1e-2)), 600 * 19)
