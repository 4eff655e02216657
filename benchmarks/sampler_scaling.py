"""A sampler's time and memory at ten times the parameters, the chains and the data."""

from collections.abc import Callable, Iterator

import torch
from torch import nn

import torch_lenkf as tl

from .timing import Row, median_times

BATCH = 100


class Run:
    """Whole SGHMC steps of a network with one hidden layer."""

    def __init__(self, width: int = 1000, chains: int = 4, rows: int = 10_000) -> None:
        network = nn.Sequential(nn.Linear(200, width), nn.ReLU(), nn.Linear(width, 1))
        self.model = tl.Ensemble(network, chains)
        self.x, self.y = torch.randn(rows, 200), torch.randn(rows, 1)
        prior = tl.priors.Normal(1.0)
        self.sampler = tl.SGHMC(self.model.parameters(), 1e-4, num_data=rows, prior=prior)

    def step(self) -> None:
        """Cut a batch, differentiate and move."""
        rows = torch.randint(len(self.x), (BATCH,))
        self.sampler.zero_grad()
        (self.model(self.x[rows]) - self.y[rows]).square().mean().backward()
        self.sampler.step()

    def megabytes(self) -> float:
        """Parameters and the sampler's state, plus all that one step allocates."""
        with torch.profiler.profile(profile_memory=True) as profile:
            self.step()
        allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
        slots = [each for state in self.sampler.state.values() for each in state.values()]
        return (allocated + sum(each.nbytes for each in [*self.model.parameters(), *slots])) / 1e6


def run() -> Iterator[Row]:
    """Linear growth shows as a ratio of 10, and no growth as a ratio of 1."""
    larger: dict[str, Callable[[], Run]] = {
        "10 times the parameters": lambda: Run(width=10_000),
        "10 times the chains": lambda: Run(chains=40),
        "100 times the rows": lambda: Run(rows=1_000_000),
    }
    base, work = Run(), "SGHMC step, 4 chains of 200,000 parameters"
    for name, build in larger.items():
        other = build()
        times = median_times({"base": base.step, "other": other.step}, calls=10)
        yield Row(work, times["base"], name, times["other"])
        yield Row(f"{work}, memory", base.megabytes(), name, other.megabytes(), "MB")
