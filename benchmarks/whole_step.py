"""A whole SGLD step of 20 chains of the 99-5-5-5-1 network, with a spike-and-slab prior.

Everyone cuts a batch of 100 rows, shared by the chains, by indices that were drawn beforehand;
our compiled loop draws its own.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import posteriors
import torch
from jax.scipy.stats import norm
from torch import Tensor, nn
from torch.nn import functional as F

import torch_lenkf as tl

from .timing import Row, median_times, seconds

CHAINS, ROWS, BATCH, STEPS, LR, SLOPE = 20, 50_000, 100, 100, 1e-3, 0.1
# The steps in one call of a compiled loop, ours or BlackJAX's.
LONG_RUN = 5000
PRIOR = tl.priors.SpikeAndSlab(0.1, 1.0, 0.01)
X, Y = torch.randn(ROWS, 99), torch.randn(ROWS, 1)
BATCHES = torch.randint(ROWS, (STEPS, BATCH))


def network() -> nn.Module:
    """The network of Zhang, Song and Liang's section 4.2."""
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise([99, 5, 5, 5]):
        layers += [nn.Linear(inputs, outputs), nn.LeakyReLU(SLOPE)]
    return nn.Sequential(*layers, nn.Linear(5, 1))


def ours(fused: bool) -> Callable[[], None]:
    """The plain loop of the README."""
    ensemble = tl.Ensemble(network, CHAINS, fused=fused)
    sampler = tl.SGLD(ensemble.parameters(), LR, num_data=ROWS, prior=PRIOR)

    def steps() -> None:
        for rows in BATCHES:
            sampler.zero_grad()
            outputs = ensemble(X.index_select(0, rows))
            loss = F.mse_loss(outputs, Y.index_select(0, rows).expand_as(outputs)) / 2
            loss.backward()
            sampler.step()

    return steps


def compiled() -> Callable[[], None]:
    """`tl.run_sampler`. Every call traces and checks the model anew, so it takes more steps."""
    ensemble = tl.Ensemble(network, CHAINS)
    sampler = tl.SGLD(ensemble.parameters(), LR, num_data=ROWS, prior=PRIOR)
    family = tl.likelihoods.Gaussian(1.0)

    def steps() -> None:
        tl.run_sampler(
            sampler,
            ensemble,
            family,
            (X, Y),
            LONG_RUN,
            batch_size=BATCH,
            compiled=True,
            progress=False,
        )

    return steps


def with_posteriors() -> Callable[[], None]:
    """Its SGLD under `torch.vmap`, as its documentation does parallel chains."""
    module = network()

    def log_posterior(parameters: dict[str, Tensor], batch: Any) -> tuple[Tensor, Tensor]:
        outputs = torch.func.functional_call(module, parameters, batch[0])
        log_prior = sum(PRIOR.log_prob(each).sum() for each in parameters.values())
        return log_prior / ROWS - F.mse_loss(outputs, batch[1]) / 2, torch.tensor([])

    transform = posteriors.sgmcmc.sgld.build(log_posterior, LR, temperature=1 / ROWS)
    update = torch.vmap(transform.update, in_dims=(0, None), randomness="different")
    carried = [torch.vmap(transform.init)(tl.Ensemble(network, CHAINS).stacked_state())]

    def steps() -> None:
        for rows in BATCHES:
            carried[0], _ = update(carried[0], (X.index_select(0, rows), Y.index_select(0, rows)))

    return steps


def _jax_log_prior(layers: Any) -> Any:
    values = jnp.concatenate([each.ravel() for each in layers])
    spike = norm.logpdf(values, 0, PRIOR.spike_std) + jnp.log1p(-PRIOR.slab_probability)
    slab = norm.logpdf(values, 0, PRIOR.slab_std) + jnp.log(PRIOR.slab_probability)
    return jnp.logaddexp(spike, slab).sum()


def _jax_log_likelihood(layers: Any, row: Any) -> Any:
    hidden, target = row
    for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        hidden = jax.nn.leaky_relu(weight @ hidden + bias, SLOPE)
    return -jnp.square(layers[-2] @ hidden + layers[-1] - target).sum() / 2


def with_blackjax() -> Callable[[], None]:
    """Its SGLD under `vmap`, with all the steps in one compiled `scan`."""
    gradient = blackjax.sgmcmc.gradients.grad_estimator(_jax_log_prior, _jax_log_likelihood, ROWS)
    step = jax.vmap(blackjax.sgld(gradient).step, in_axes=(0, 0, None, None))
    starts = tl.Ensemble(network, CHAINS).stacked_state().values()
    carried = [[jnp.asarray(each.numpy()) for each in starts]]
    data = [jnp.asarray(each.numpy()) for each in (X, Y, torch.randint(ROWS, (LONG_RUN, BATCH)))]

    @jax.jit
    def scan(layers: Any, x: Any, y: Any, batches: Any) -> Any:
        def one(layers: Any, inputs: Any) -> Any:
            keys, rows = inputs
            return step(keys, layers, (x[rows], y[rows]), LR / ROWS), None

        keys = jax.random.split(jax.random.key(0), (LONG_RUN, CHAINS))
        return jax.lax.scan(one, layers, (keys, batches))[0]

    def steps() -> None:
        carried[0] = jax.block_until_ready(scan(carried[0], *data))

    return steps


def run() -> Iterator[Row]:
    """Milliseconds a step."""
    own = {
        "`tl.run_sampler`, 20 chains": compiled(),
        "A plain loop": ours(False),
        "A plain loop, `Ensemble(fused=True)`": ours(True),
    }
    peers = {"posteriors": with_posteriors(), "BlackJAX": with_blackjax()}
    runs: dict[str, Callable[[], object]] = {**own, **peers}
    counts = dict.fromkeys(runs, STEPS) | dict.fromkeys([next(iter(own)), "BlackJAX"], LONG_RUN)
    first = {name: seconds(steps) for name, steps in runs.items()}
    times = median_times(runs, rounds=5)
    for work, peer in itertools.product(own, peers):
        note = f"first call: ours {first[work]:.1f} s, theirs {first[peer]:.1f} s"
        yield Row(work, times[work] / counts[work], peer, times[peer] / counts[peer], note=note)
