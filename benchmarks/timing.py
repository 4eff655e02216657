"""What every benchmark shares: fair timing, and the row that it reports."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Row:
    """One comparison: our figure and another's for the same work, in the same unit."""

    work: str
    ours: float
    peer: str
    theirs: float
    unit: str = "ms"
    note: str = ""


def median_times(
    candidates: dict[str, Callable[[], object]], rounds: int = 7, calls: int = 1
) -> dict[str, float]:
    """Median milliseconds a call of each candidate, after one call to warm up.

    The candidates take turns, so that a drift in the machine's speed meets them all.
    """
    for call in candidates.values():
        call()
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for _ in range(rounds):
        for name, call in candidates.items():
            start = time.perf_counter()
            for _ in range(calls):
                call()
            times[name].append(1e3 * (time.perf_counter() - start) / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def seconds(call: Callable[[], object]) -> float:
    """Wall-clock seconds of one call, such as a first call that compiles."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
