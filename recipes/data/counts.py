"""Read a table of counts, with a row for each stage and a column for each site."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy
import torch
from torch import Tensor

from .table import Format, Note, Table, fold, read_table
from .table_values import Values

MAX_SITES = 400

_LABELS = {"t", "time", "stage", "step", "date", "day", "week", "month", "year", "index", "id"}
# A run of 0, 1, 2 may be counts. A run this long is a numbering.
_NUMBERING = 5


def read_counts(
    path: str | Path,
    format: Format | None = None,
    missing: Iterable[object] = (),
    note: Note = warnings.warn,
) -> Tensor:
    """Return counts ``[stages, sites]``, with NaN for empty cells and for those in `missing`.

    A header and a first column that name or number the sites and the stages are left out, and
    `note` is told of it.
    """
    table = read_table(path, format, note=note)
    values = Values(table, missing, note)
    names = list(table.columns)
    if _holds_labels(table, values, names[0]):
        note(f"The first column, {names.pop(0)!r}, was taken for the stages' labels.")
    if not 2 <= len(names) <= MAX_SITES:
        raise ValueError(
            f"{table.path.name} has {len(names)} column(s) of counts. It needs a row for each "
            f"stage and a column for each of 2 to {MAX_SITES} sites."
        )
    counts = numpy.stack([_column(table, values, name) for name in names], -1)
    if table.format.header_line is None and not table.has_header and _is_numbering(counts[0]):
        note(
            f"Line {table.lines[0]} was taken for the sites' numbers: if it holds counts, set "
            "data.header_line=0."
        )
        counts = counts[1:]
    if numpy.isnan(counts).all():
        raise ValueError(f"{table.path.name} holds no counts.")
    return torch.from_numpy(counts)


def _holds_labels(table: Table, values: Values, name: str) -> bool:
    if not any(table.columns[name]):
        return False
    unnamed = table.has_header and name == "column 1"
    if unnamed or fold(name) in _LABELS:
        return True
    if values.kind(name) != "number":
        return any(values.categories(name))
    numbers, _ = values.numbers(name)
    # Its first cell may belong to a row that numbers the sites.
    return _is_numbering(numbers[1:])


def _is_numbering(numbers: numpy.ndarray) -> bool:
    steps = numpy.diff(numbers)
    return len(numbers) >= _NUMBERING and bool(steps[0] > 0 and (steps == steps[0]).all())


def _column(table: Table, values: Values, name: str) -> numpy.ndarray:
    numbers, _ = values.numbers(name)
    wrong = (numbers < 0) | (numbers % 1 > 0)
    if wrong.any():
        raise ValueError(
            f"{table.where(name, table.columns[name][wrong.argmax()])} is not a count, which is a "
            "whole number and not negative. If it marks a gap, list it in data.missing."
        )
    return numbers
