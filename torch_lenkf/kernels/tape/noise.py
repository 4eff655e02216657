"""The draws of a `NoiseStream`, for one thread's share of a tensor."""

from typing import Any

import numpy as np

from torch_lenkf.kernels.loops import fill_normal, inlined
from torch_lenkf.kernels.noise import OWN_LABEL
from torch_lenkf.kernels.philox import BLOCK, words_at
from torch_lenkf.kernels.vector_math import scratch

_SINGLE = np.empty(0, np.float32)
_LAST_COUNTER, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)


@inlined
def fill_share(out: Any, low: int, high: int, seed: Any, counter: Any) -> None:
    """Set `out[low:high]` to those elements of the stream's normal draws at `counter`."""
    noise = scratch(BLOCK, _SINGLE)
    for block in range(low // BLOCK, (high + BLOCK - 1) // BLOCK):
        fill_normal(noise, seed, counter, OWN_LABEL, block)
        offset = block * BLOCK
        for i in range(max(low, offset), min(high, offset + BLOCK)):
            out[i] = noise[i - offset]


@inlined
def derived_seed(seed: Any, counter: Any, label: int) -> Any:
    """The compiled `philox.derive_seed`."""
    words = words_at(seed, counter, np.uint64(label), _LAST_COUNTER)
    return words[1] << _HALF | words[0]
