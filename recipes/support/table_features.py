"""Turn a table's columns into a model's inputs, in the same way for old and new rows."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy
import torch
from torch import Tensor

from ..data.table import fold, listed
from ..data.table_values import Values, category_key, spellings

MAX_INPUTS = 2000
MAX_INPUT_ELEMENTS = 50_000_000
MAX_CATEGORIES = 100
_ROW_LABEL = re.compile(r"id|index|row|rownames|no|unnamed0|column1")
_FAR = 6.0


@dataclass
class Feature:
    """How one column becomes inputs.

    A number or a date is standardised. An empty cell gets the mean, and an indicator of its own
    if the training rows had any. A category gets one indicator for each of `categories`.
    """

    name: str
    kind: str
    mean: float = 0.0
    sd: float = 1.0
    low: float = 0.0
    high: float = 0.0
    unit: str = ""
    has_empty: bool = False
    categories: list[str] = field(default_factory=list)
    literal: bool = False

    @property
    def labels(self) -> list[str]:
        """A name for each of its inputs."""
        if self.kind == "category":
            return [f"{self.name}: {category or '(empty)'}" for category in self.categories]
        return [self.name, f"{self.name}: (empty)"] if self.has_empty else [self.name]


def choose_features(
    values: Values, names: Sequence[str], categorical: Collection[str], training: numpy.ndarray
) -> list[Feature]:
    """A feature for each useful column, fitted to the training rows. Each is reported."""
    features = []
    # Sorted, so that the order of the file's columns does not change the result.
    for name in sorted(names, key=lambda name: (fold(name), name)):
        if name in categorical or values.kind(name) == "category":
            feature = _fit_category(values, name, name in categorical, training)
        else:
            feature = _fit_number(values, name, training)
        if isinstance(feature, str):
            values.note(f"Column {name!r} is left out: {feature}.")
        else:
            features.append(feature)
    if not features:
        raise ValueError(
            f"{values.table.path.name} has no column to predict from. If its columns were not "
            "told apart, set data.delimiter."
        )
    return features


def encode(values: Values, features: Sequence[Feature]) -> Tensor:
    """The inputs of all rows, `[rows, inputs]`."""
    rows, width = len(values.table.lines), sum(len(feature.labels) for feature in features)
    if width > MAX_INPUTS or rows * width > MAX_INPUT_ELEMENTS:
        raise ValueError(
            f"{rows:,} rows of {width:,} inputs are past the limit of {MAX_INPUTS:,} inputs and "
            f"{MAX_INPUT_ELEMENTS:,} numbers. Use fewer rows, or list columns in data.ignore."
        )
    parts = []
    for feature in features:
        encoder = _encode_category if feature.kind == "category" else _encode_number
        parts.append(encoder(values, values.table.find(feature.name), feature))
    return torch.from_numpy(numpy.concatenate(parts, axis=1, dtype=numpy.float64))


def input_groups(features: Sequence[Feature]) -> list[list[int]]:
    """The positions of each feature's inputs."""
    groups, start = [], 0
    for feature in features:
        groups.append(list(range(start, start + len(feature.labels))))
        start += len(feature.labels)
    return groups


def _fit_number(values: Values, name: str, training: numpy.ndarray) -> Feature | str:
    """The feature, or why there is none."""
    kind = values.kind(name)
    numbers, unit = (values.dates(name), "") if kind == "date" else values.numbers(name)
    is_label = values.table.has_header and _ROW_LABEL.fullmatch(fold(name))
    if is_label and len(set(numbers)) == len(numbers) and (numbers % 1 == 0).all():
        return "it numbers the rows"
    numbers = numbers[training]
    present = numbers[~numpy.isnan(numbers)]
    has_empty = len(present) < len(numbers)
    if len(present) == 0 or (present.min() == present.max() and not has_empty):
        return "it does not vary in the training rows"
    if kind == "date":
        values.note(f"Column {name!r} holds dates, which count as days.")
    low, high = float(present.min()), float(present.max())
    sd = float(present.std()) if low < high else 1.0
    return Feature(name, kind, float(present.mean()), sd, low, high, unit, has_empty)


def _fit_category(
    values: Values, name: str, literal: bool, training: numpy.ndarray
) -> Feature | str:
    cells = values.categories(name, literal=literal)
    found = spellings((cells[row] for row in training), name, values.note)
    if len(found) < 2:
        return "it does not vary in the training rows" if any(found) else "it is empty"
    if not literal and len(found) > max(10, len(training) / 2):
        return "most of its texts differ, as names do (list it in data.categorical to keep it)"
    categories = [found[key] for key in sorted(list(found)[:MAX_CATEGORIES])]
    values.note(f"Column {name!r} has {len(found)} categories: {listed(categories, 5)}.")
    return Feature(name, "category", categories=categories, literal=literal)


def _encode_number(values: Values, name: str, feature: Feature) -> numpy.ndarray:
    numbers, unit = (values.dates(name), "") if feature.kind == "date" else values.numbers(name)
    empty = numpy.isnan(numbers)
    # A bare number is taken to be in the old unit, except that 0.5 may be 0.5% or 50%.
    in_doubt = (unit and feature.unit) or "%" in (unit, feature.unit)
    if unit != feature.unit and in_doubt and not empty.all():
        raise ValueError(
            f"Column {name!r} has the unit {unit!r}, but had {feature.unit!r} in the fit."
        )
    if empty.any():
        flag = ", and an input that marks them" if feature.has_empty else ""
        values.note(f"Column {name!r} has {empty.sum()} empty cell(s). They get the mean{flag}.")
    far = (numbers < feature.low - _FAR * feature.sd) | (numbers > feature.high + _FAR * feature.sd)
    if far.any():
        where = values.table.where(name, values.table.columns[name][int(far.argmax())])
        values.note(f"{where} is far outside the training rows; {far.sum()} such cell(s) in all.")
    standardised = numpy.where(empty, 0.0, (numbers - feature.mean) / feature.sd)
    return numpy.stack([standardised, empty] if feature.has_empty else [standardised], axis=1)


def _encode_category(values: Values, name: str, feature: Feature) -> numpy.ndarray:
    cells = values.categories(name, literal=feature.literal)
    known = {category_key(category): at for at, category in enumerate(feature.categories)}
    positions = {cell: known.get(category_key(cell), -1) for cell in dict.fromkeys(cells)}
    if "" in positions and "" in known:
        values.note(f"Column {name!r} has {cells.count('')} empty cell(s), as a category.")
    if unknown := [cell for cell, at in positions.items() if at < 0]:
        values.note(
            f"Column {name!r}: {listed(unknown, 5)} had no input in the fit, and count(s) as the "
            "average category."
        )
    index = numpy.array([positions[cell] for cell in cells])[:, None]
    return numpy.where(index < 0, 1 / len(known), index == numpy.arange(len(known)))
