import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_lenkf as tl
from tests.tolerances import STANDARD_ERRORS, assert_mean
from torch_lenkf.kernels import fused, philox
from torch_lenkf.kernels.philox import Address

# The seven-round lines of Random123's known-answer file: counter, key, result.
KNOWN_ANSWERS = [
    ((0, 0, 0, 0), (0, 0), (0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x5207DDC2, 0x45165E59, 0x4D8EE751, 0x8C52F662)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0x4DFCCABA, 0x190A87F0, 0xC47362BA, 0xB6B5242A),
    ),
]
WORDS = st.integers(0, 2**64 - 1)
LIKE = torch.zeros(1)


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN_ANSWERS)
def test_philox_gives_the_published_answers(counter, key, expected):
    result = philox.philox(tuple(map(np.uint64, counter)), tuple(map(np.uint64, key)))
    assert tuple(map(int, result)) == expected


@given(WORDS, WORDS, st.integers(0, 2**32 - 1), st.integers(1, 1500))
def test_the_compiled_generator_is_the_reference_one(seed, step, label, count):
    address = Address(seed, step, label)
    assert np.array_equal(fused.random_words(address, count), philox.random_words(address, count))
    compiled, reference = fused.normal_draws(address, count), philox.normal_draws(address, count)
    np.testing.assert_allclose(compiled, reference, atol=1e-5)


@pytest.fixture(scope="module")
def draws():
    return tl.NoiseStream(3).normal((8_000_000,), LIKE).double()


def test_moments(draws):
    for power, expected in enumerate([0.0, 1.0, 0.0, 3.0, 0.0, 15.0], start=1):
        assert_mean(draws[:2_000_000] ** power, expected)


@pytest.mark.parametrize("level", [1.0, 3.0, 4.0, 4.5])
def test_both_tails(draws, level):
    expected = len(draws) * stats.norm.sf(level)
    for count in ((draws > level).sum(), (draws < -level).sum()):
        assert abs(count - expected) < STANDARD_ERRORS * math.sqrt(expected)


def test_the_whole_distribution(draws):
    assert stats.kstest(draws[:500_000].numpy(), "norm").pvalue > 1e-6


def test_extreme_words_give_finite_draws():
    words = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    pairs = np.array(
        philox.radius_of(words[:, None]) * np.array(philox.direction_of(words))[:, None]
    )
    assert np.isfinite(pairs).all()
    assert np.abs(pairs).max() == pytest.approx(6.66, abs=0.01)


def assert_independent(first, second):
    first, second = torch.as_tensor(first).flatten(), torch.as_tensor(second).flatten()
    assert_mean(first * second, 0.0)
    assert_mean((first.square() - 1) * (second.square() - 1), 0.0)


@pytest.mark.parametrize("lag", [1, 2, 64, 128, 256])
def test_positions_are_independent(draws, lag):
    assert_independent(draws[:400_000], draws[lag : 400_000 + lag])


@pytest.mark.parametrize(
    "other", [(6, 9, 2), (5 + 2**32, 9, 2), (5, 10, 2), (5, 9 + 2**32, 2), (5, 9, 3), (9, 5, 2)]
)
def test_seeds_steps_and_tensors_are_independent(other):
    addresses = Address(5, 9, 2), Address(*other)
    assert_independent(*(fused.normal_draws(address, 200_000) for address in addresses))


def test_a_samplers_noise_is_independent_across_steps_tensors_groups_and_chains():
    parameters = [torch.nn.Parameter(torch.zeros(2, 100_000)) for _ in range(3)]
    groups = [{"params": parameters[:2]}, {"params": parameters[2:]}]
    sampler = tl.SGLD(groups, lr=1.0, num_data=2, chains=2, seed=1)
    series = []
    for _ in range(2):
        for parameter in parameters:
            parameter.data.zero_()
            parameter.grad = torch.zeros_like(parameter)
        sampler.step()
        series += [chain for parameter in parameters for chain in parameter.detach().clone()]
    for i, first in enumerate(series):
        assert_mean(first.square(), 1.0)
        for second in series[:i]:
            assert_independent(first, second)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_uniform_draws_lie_strictly_inside_the_interval(dtype):
    values = tl.NoiseStream(0).uniform((300, 1000), LIKE.to(dtype))
    assert values.dtype == dtype
    assert values.min() > 0 and values.max() < 1
    assert_mean(values.flatten(), 0.5, bias=1e-4)


def test_a_stream_resumes_and_leaves_the_global_generator_alone():
    stream, resumed = tl.NoiseStream(4), tl.NoiseStream(5)
    before = torch.get_rng_state()
    stream.normal((3,), LIKE)
    resumed.load_state_dict(stream.state_dict())
    assert torch.equal(stream.normal((5, 2), LIKE), resumed.normal((5, 2), LIKE))
    assert stream.generator().initial_seed() == resumed.generator().initial_seed()
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("seed", [-1, 2**64, 1.5, "0"])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises((TypeError, ValueError), match="seed"):
        tl.NoiseStream(seed)
