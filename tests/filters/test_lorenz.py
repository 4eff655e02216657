"""DAPPER's published RMSEs on the Lorenz systems, within 10%.

The figures are averages over long chaotic runs. Each run here is long enough for the standard error
of its mean, which the test estimates from blocks, to be a few percent.
"""

from functools import cache, partial

import pytest
import torch

from benchmarks.lorenz import lorenz63, lorenz96
from torch_lenkf.filters import LETKF, EnKF, GaspariCohn, IEnKS

EXPERIMENTS = {
    "63": cache(partial(lorenz63, 1100)),
    "96": cache(partial(lorenz96, 600)),
    "96 every 0.6": cache(partial(lorenz96, 250, steps=12)),
}
TAPER = GaspariCohn(4 * 3.64, period=40)
square_root = partial(EnKF, square_root=True)


@pytest.mark.parametrize(
    ("experiment", "build", "published"),
    [
        ("63", partial(square_root, members=10, inflation=1.02, rotate=True), 0.60),
        ("63", partial(square_root, members=100, inflation=1.01, rotate=True), 0.56),
        ("63", partial(square_root, members=100, inflation=1.01), 0.56),
        ("63", partial(IEnKS, members=10, inflation=1.02), 0.31),
        ("96", partial(square_root, members=24, inflation="adaptive"), 0.21),
        ("96", partial(EnKF, members=40, inflation="adaptive"), 0.22),
        ("96", partial(square_root, members=10, taper=TAPER, inflation="adaptive"), 0.21),
        ("96", partial(LETKF, members=7, taper=TAPER, inflation=1.04), 0.22),
        ("96", partial(LETKF, members=7, taper=TAPER, inflation="adaptive"), 0.22),
        ("96 every 0.6", partial(IEnKS, members=25, inflation=1.2), 0.46),
        ("96 every 0.6", partial(IEnKS, members=25, inflation="adaptive"), 0.46),
    ],
)
@pytest.mark.filterwarnings("ignore:.*have not settled")
def test_reaches_the_published_rmse(experiment, build, published):
    experiment = EXPERIMENTS[experiment]()
    with torch.inference_mode():
        errors = build(experiment.model, seed=0).run(experiment.data).rmse(experiment.states)
    blocks = torch.stack([block.mean() for block in errors[experiment.scored].chunk(10)])
    # The cap keeps a run that was lost for a while from excusing itself by its own scatter.
    standard_error = min(blocks.std().item() / 10**0.5, 0.05 * published)
    assert blocks.mean() < 1.1 * published + 2 * standard_error
