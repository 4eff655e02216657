"""Runs of a black-box simulator, one for each member, of which some may fail."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_lenkf.filters.inputs import as_floating


class Runs(NamedTuple):
    """The outcome of one run of each member.

    Attributes:
        outputs: ``[members, n]``, with NaN in the rows of those that failed.
        error: the first exception that the simulator raised, if any.
    """

    outputs: Tensor
    error: Exception | None

    @property
    def failed(self) -> Tensor:
        """Which members raised an exception, or returned None, NaN or infinity."""
        return ~self.outputs.isfinite().all(-1)


def run_members(
    simulator: Callable[[Any], Any], arguments: Sequence[Any], size: int, executor: Executor | None
) -> Runs:
    """Call the simulator on each of the arguments, and read ``size`` outputs from each call."""
    if executor is None:
        return _collect([partial(simulator, each) for each in arguments], size)
    futures: list[Future] = []
    try:
        futures.extend(executor.submit(simulator, each) for each in arguments)
        return _collect([future.result for future in futures], size)
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _collect(calls: Sequence[Callable[[], Any]], size: int) -> Runs:
    outputs = np.full((len(calls), size), np.nan)
    first_error = None
    for member, call in enumerate(calls):
        try:
            result = call()
        except (BrokenExecutor, CancelledError):
            raise  # The executor has failed, and not this member.
        except Exception as error:
            first_error = first_error or error
            continue
        if result is not None:
            outputs[member] = _read_output(result, size)
    return Runs(torch.from_numpy(outputs), first_error)


def _read_output(result: Any, size: int) -> np.ndarray:
    if type(result) is not np.ndarray or result.dtype.kind != "f":
        result = as_floating(result, "the simulator's output").double().numpy(force=True)
    output = result.ravel()
    if len(output) != size and not (len(output) == 1 and not np.isfinite(output).all()):
        raise ValueError(
            f"the simulator returned {len(output)} values, but {size} are observed: it takes one "
            "member's parameters, and predicts every observation"
        )
    return output
