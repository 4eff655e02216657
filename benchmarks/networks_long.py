"""`tl.sample` with five minutes on bikesharing, beside the ensemble of `networks`."""

from collections.abc import Iterator
from functools import partial

from . import networks
from .timing import Row

NAME, SECONDS = "bikesharing", 300


def run() -> Iterator[Row]:
    """A higher LPPD is better."""
    networks.compile_first()
    ours = networks.measure(NAME, partial(networks.sample, time_limit=SECONDS))
    yield from networks.compare(f"{NAME}, `time_limit={SECONDS}`", ours, networks.ensemble(NAME))
