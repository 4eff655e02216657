"""The CPU time that `tl.sample` needs to predict airfoil as well as `bde` does.

`bde` pins an old BlackJAX, so it runs in an environment of its own: `BDE_PYTHON` names that
environment's interpreter. Both sides use all cores, and the figures are means over three splits.
"""

import math
import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import torch

from torch_lenkf.recipes.support import uci_networks

from . import networks
from .timing import Row

# Its warm-up steps, its sampling steps, and the steps between draws. The second are its paper's.
BDE_STEPS = ((4000, 200, 2), (50_000, 10_000, 100))
TIME_LIMITS = (1.5, 3, 6, 12, 24, 48, 96)


def with_bde(steps: tuple[int, int, int]) -> tuple[list[float], list[float]]:
    """Each split's Gaussian NLL and CPU seconds."""
    scores, seconds = [], []
    for seed, (train, (inputs, targets)) in zip(
        networks.SEEDS, networks.splits("airfoil"), strict=True
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "exchange.npz"
            np.savez(path, x=train[0], y=train[1], test=inputs, seed=seed, steps=steps)
            script = Path(__file__).with_name("with_bde.py")
            subprocess.run(
                [os.environ["BDE_PYTHON"], script, path], check=True, capture_output=True
            )
            with np.load(path) as result:
                moments = (torch.from_numpy(result[name])[None, None] for name in ("mean", "sd"))
                scores.append(uci_networks.mixture_scores(*moments, targets)["gaussian_nll"])  # type: ignore[call-arg]
                seconds.append(float(result["seconds"]))
    return scores, seconds


def run() -> Iterator[Row]:
    """Ours is the first of a doubling series of time limits whose mean score is no worse.

    It is infinite if no time limit reaches that score.
    """
    if "BDE_PYTHON" not in os.environ:
        raise SystemExit("set BDE_PYTHON to a Python that has sklearn-contrib-bde installed")
    # The shortest runs are told that they are short.
    warnings.simplefilter("ignore")
    networks.compile_first()
    tried: dict[float, dict[str, list[float]]] = {}
    for steps in BDE_STEPS:
        scores, seconds = with_bde(steps)
        cost = math.inf
        for limit in TIME_LIMITS:
            if limit not in tried:
                tried[limit] = networks.measure(
                    "airfoil", partial(networks.sample, time_limit=limit)
                )
            if mean(tried[limit]["gaussian_nll"]) <= mean(scores):
                cost = mean(tried[limit]["cpu"])
                break
        ours = ", ".join(
            f"{mean(each['gaussian_nll']):.3f} in {key} s" for key, each in tried.items()
        )
        note = f"Gaussian NLL: theirs {mean(scores):.3f}; ours {ours}"
        peer = f"bde, {sum(steps[:2]):,} steps"
        yield Row("airfoil, CPU time", cost, peer, mean(seconds), "s", note)
