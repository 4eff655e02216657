"""Every draw's outputs for a few rows at a time, in flat memory and in linear time.

Quantiles need all draws of a row at once, so more draws mean fewer rows at a time. But to read
all draws again for ever fewer rows would take quadratic time. So the model runs on groups of
rows whose size has a floor, and outputs that are too large to hold wait in a temporary file.
"""

import math
import tempfile
from collections.abc import Iterator
from io import BufferedRandom

import torch
from torch import Tensor

from torch_lenkf.posterior.calls import Batch
from torch_lenkf.posterior.evaluator import Evaluator, agree
from torch_lenkf.posterior.fingerprints import bytes_of
from torch_lenkf.rows.labels import IGNORED

_OUTPUT_ELEMENTS = 2**20
# Running this many rows costs more than reading the draw does.
_GROUP_ROWS = 512


def outputs_by_rows(
    evaluator: Evaluator, batch: Batch, count: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Outputs `[chains, draws, some rows, ...]` with their targets, in the order of the rows.

    `count` is the number of values that the caller will hold for each output: at least one a draw.
    """
    first = evaluator.first(batch) if batch.rows else None
    if first is None or first.shape[:1] != (batch.rows,) or first.numel() == 0:
        yield evaluator(batch), batch.targets
        return
    width = first[0].numel()
    rows = max(1, _OUTPUT_ELEMENTS // (count * width))
    # With this floor, the temporary file is no larger than the draws themselves.
    stored = sum(math.prod(entry.shape) for entry in evaluator.layout.entries.values())
    group_rows = max(rows, min(_GROUP_ROWS, stored // width))
    cut = group_rows < len(first) and _rows_are_independent(evaluator, batch, first, group_rows)
    shape = evaluator.layout.chains, evaluator.store.draws
    for group in batch.split(group_rows if cut else len(first)):
        parts = list(group.split(rows))
        if len(parts) == 1:
            yield evaluator(group), group.targets
            continue
        with tempfile.TemporaryFile() as file:
            spool = _Spool(file, shape, first[: group.rows], rows)
            evaluator.stream(group, spool.write)
            for index, part in enumerate(parts):
                yield spool.read(index), part.targets


class Results:
    """Joins the results for successive rows along `dim`, in one buffer that doubles when full.

    A list of small tensors would lie scattered among the large ones that are freed meanwhile,
    and keep the allocator from using their memory again.
    """

    def __init__(self, dim: int = 0) -> None:
        self._dim, self._rows = dim, 0
        self._buffer: Tensor | None = None

    def append(self, part: Tensor) -> None:
        """Add the next rows."""
        if self._buffer is None:
            self._buffer = part
            return
        stored, part = (
            each.movedim(self._dim, 0) for each in padded([self._buffer, part], self._dim)
        )
        start = self._rows or len(stored)
        self._rows = start + len(part)
        if self._rows > len(stored):
            stored = torch.cat([stored, stored.new_empty(self._rows, *part.shape[1:])])
        stored[start : self._rows] = part
        self._buffer = stored.movedim(0, self._dim)

    def joined(self) -> Tensor:
        """All rows so far."""
        assert self._buffer is not None
        if not self._rows:
            return self._buffer
        return self._buffer.narrow(self._dim, 0, self._rows).clone().contiguous()


def padded(parts: list[Tensor], dim: int) -> list[Tensor]:
    """Results for ragged batches, filled up to one shape after the axis `dim` of their rows.

    What is added is NaN, or -100 among integers.
    """
    shapes = {part.shape[dim + 1 :] for part in parts}
    if len(shapes) == 1:
        return parts
    if len({len(shape) for shape in shapes}) > 1:
        raise ValueError(
            f"a row's output has the shapes {sorted(map(list, shapes))} in different batches, "
            "which cannot be joined: pass one batch at a time"
        )
    longest = [max(sizes) for sizes in zip(*shapes, strict=True)]
    results = []
    for part in parts:
        filler = torch.nan if part.is_floating_point() else IGNORED
        results.append(part.new_full((*part.shape[: dim + 1], *longest), filler))
        results[-1][tuple(map(slice, part.shape))] = part
    return results


def _rows_are_independent(evaluator: Evaluator, batch: Batch, whole: Tensor, rows: int) -> bool:
    """The first axis may be time, or the nodes of a graph. Then cutting it changes the output."""
    try:
        alone = evaluator.first(batch.take(slice(-rows, None)))
    except (AssertionError, RuntimeError, IndexError, ValueError):
        return False
    return agree(alone, whole[-rows:])


class _Spool:
    """A file of all draws' outputs, in which each part of the rows lies in one piece."""

    def __init__(
        self, file: BufferedRandom, shape: tuple[int, int], like: Tensor, rows: int
    ) -> None:
        self._file, self._like, self._rows = file, like, rows
        self._chains, self._draws = shape
        self._written = 0

    def write(self, outputs: Tensor) -> None:
        """Take the next draws, `[chains, some draws, all rows, ...]`."""
        by_draw = outputs.to("cpu", self._like.dtype).transpose(0, 1)
        for index, piece in enumerate(by_draw.split(self._rows, dim=2)):
            self._file.seek(self._start(index) + self._written * piece[0].nbytes)
            self._file.write(bytes_of(piece))
        self._written += len(by_draw)

    def read(self, index: int) -> Tensor:
        """One part, `[chains, all draws, some rows, ...]`."""
        shape = self._like[index * self._rows : (index + 1) * self._rows].shape
        by_draw = torch.empty(self._draws, self._chains, *shape, dtype=self._like.dtype)
        self._file.seek(self._start(index))
        self._file.readinto(bytes_of(by_draw))
        return by_draw.transpose(0, 1).contiguous().to(self._like.device)

    def _start(self, index: int) -> int:
        return self._chains * self._draws * index * self._rows * self._like[0].nbytes
