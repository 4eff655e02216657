"""Give a table's cells their values: numbers, dates, categories, or nothing."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timezone
from functools import cached_property

import numpy

from .table import Note, Table, listed
from .table_numbers import Number, are_plain, split_number

_MISSING = {"na", "n/a", "n.a.", "nan", "null", "<na>", "?"}
_SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
# These could be the names of categories, but not of numbers.
_MISSING_NUMBER = {"none", "missing", "nat", "-", "--", ".", "\N{EN DASH}", "\N{EM DASH}"}
_SAMPLE = 200
_LARGEST = 1e100

_DAY_FIRST = ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"]
_MONTH_FIRST = ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"]
_OTHER_DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%Y-%m"]
_TIME = re.compile(r"(.+?)(?:[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(Z|[+-]\d\d:?\d\d)?)?")


class Values:
    """Reads the columns of a table. Where a cell is in doubt, it raises and names the cell.

    Args:
        table: The cells.
        missing: The user's own marks for an empty cell, such as -999.
        note: Takes a sentence for the user.
    """

    def __init__(self, table: Table, missing: Iterable[object], note: Note) -> None:
        self.table = table
        self.note = note
        self._own_missing = {"", *(category_key(str(mark)) for mark in missing)}

    def kind(self, name: str) -> str:
        """`"number"`, `"date"` or `"category"`: what most of the column's cells are."""
        cells = self.table.columns[name]
        spread = cells[:: max(1, len(cells) // (5 * _SAMPLE))]
        sample = self._present(spread) or self._present(cells)
        units = Counter(number.unit for cell in sample if (number := split_number(cell)))
        if 2 * max(units.values(), default=0) > len(sample):
            return "number"
        dated = [cell for cell in sample[:20] if _is_date(cell)]
        return "date" if 2 * len(dated) > len(sample[:20]) else "category"

    def numbers(self, name: str) -> tuple[numpy.ndarray, str]:
        """The column as numbers, with NaN for empty cells, and the unit written beside them."""
        cells = self._present(list(dict.fromkeys(self.table.columns[name])))
        if self.table.format.decimal != "comma" and are_plain(cells):
            # The usual case, which is much quicker.
            numbers = self._spread(name, dict(zip(cells, map(float, cells), strict=True)))
            if not (abs(numbers) > _LARGEST).any():
                return numbers, ""
        return self._written_numbers(name, cells)

    def dates(self, name: str) -> numpy.ndarray:
        """The column as days since 1970, with NaN for empty cells."""
        cells = list(dict.fromkeys(self._present(self.table.columns[name])))
        orders = {True: _DAY_FIRST, False: _MONTH_FIRST, None: _DAY_FIRST + _MONTH_FIRST}
        readings, furthest = [], 0
        for style in _OTHER_DATES + orders[self.table.format.day_first]:
            days = _leading_dates(cells, style)
            furthest = max(furthest, len(days))
            if len(days) == len(cells):
                readings.append(dict(zip(cells, days, strict=True)))
        if not readings:
            raise self._mistake(name, cells[furthest], "is not a date written like the others")
        for cell in cells:
            if readings[0][cell] != readings[-1][cell]:
                raise ValueError(
                    f"{self.table.where(name, cell)} could have the day or the month first. Set "
                    "data.day_first=true or data.day_first=false."
                )
        return self._spread(name, readings[0])

    def categories(self, name: str, *, literal: bool = False) -> list[str]:
        """The column's cells, with "" for empty ones. If `literal`, NA is a category too."""
        cells = self.table.columns[name]
        marks = set() if literal else _MISSING | _SPREADSHEET_ERRORS
        empty = set(filter(self._is_one_of(marks), set(cells)))
        return ["" if cell in empty else cell for cell in cells]

    def _written_numbers(self, name: str, cells: list[str]) -> tuple[numpy.ndarray, str]:
        parts = {}
        for cell in cells:
            if (number := split_number(cell)) is None:
                raise self._mistake(name, cell, "is not a finite number")
            parts[cell] = number
        units = Counter(number.unit for number in parts.values())
        unit = units.most_common(1)[0][0] if units else ""
        mark, values = self._decimal_mark(name, parts), {}
        for cell, number in parts.items():
            if number.unit != unit:
                raise self._mistake(name, cell, "does not have the unit of the other cells")
            if mark not in number.marks:
                raise self._mistake(name, cell, f"is not a number with a decimal {mark}")
            values[cell] = number.value(mark)
            if abs(values[cell]) > _LARGEST:
                raise self._mistake(name, cell, f"is larger than {_LARGEST:g}")
        return self._spread(name, values), unit

    def _is_one_of(self, marks: set[str]) -> Callable[[str], bool]:
        if self._own_missing == {""}:  # The usual case, which is much quicker.
            return lambda cell: not cell or cell.lower() in marks
        return lambda cell: cell.lower() in marks or category_key(cell) in self._own_missing

    def _present(self, cells: Sequence[str]) -> list[str]:
        is_empty = self._is_one_of(_MISSING | _SPREADSHEET_ERRORS | _MISSING_NUMBER)
        return [cell for cell in cells if not is_empty(cell)]

    def _spread(self, name: str, values: dict[str, float]) -> numpy.ndarray:
        return numpy.array([values.get(cell, math.nan) for cell in self.table.columns[name]])

    def _decimal_mark(self, name: str, parts: dict[str, Number]) -> str:
        """The user's choice, or what the column shows, or what the other columns show."""
        if self.table.format.decimal:
            return self.table.format.decimal
        if shown := _marks_shown(parts.values()):
            return shown.most_common(1)[0][0]
        doubtful = next((cell for cell, number in parts.items() if number.is_ambiguous), None)
        if doubtful is None:
            return "point"
        has_point = "." in parts[doubtful].digits
        if len(self._table_marks) == 1:
            (mark,) = self._table_marks
            if has_point == (mark == "comma"):
                value = parts[doubtful].value(mark)
                self.note(f"{self.table.where(name, doubtful)} was read as {value:g}.")
            return mark
        # Semicolons suggest a country where 1.234 may be a thousand.
        if has_point and not self._table_marks and self.table.delimiter != "semicolon":
            return "point"
        point, comma = (parts[doubtful].value(mark) for mark in ("point", "comma"))
        raise ValueError(
            f"{self.table.where(name, doubtful)} could be {point:g} or {comma:g}. Set "
            "data.decimal=point or data.decimal=comma."
        )

    @cached_property
    def _table_marks(self) -> Counter[str]:
        names = [name for name in self.table.columns if self.kind(name) == "number"]
        cells = (cell for name in names for cell in self.table.columns[name][:_SAMPLE])
        return _marks_shown(filter(None, map(split_number, cells)))

    def _mistake(self, name: str, cell: str, problem: str) -> ValueError:
        return ValueError(
            f"{self.table.where(name, cell)} {problem}. Mend the cell or list it in data.missing; "
            "or, when fitting, list the column in data.categorical or data.ignore."
        )


def category_key(cell: str) -> str:
    """What the spellings of one category share.

    Case is kept in codes of one or two letters, where `Aa` and `aa` may well differ.

    >>> [category_key(cell) for cell in ["New  York", "TRUE.", "Aa", "3.0"]]
    ['new york', 'true', 'Aa', '3']
    """
    if whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", cell):
        return whole[1]
    cell = " ".join(unicodedata.normalize("NFKC", cell).split())
    cell = re.sub(r"(?<=[^\W\d]{2})\.$", "", cell)
    return cell.casefold() if len(cell) > 2 or cell.casefold() == "no" else cell


def spellings(cells: Iterable[str], name: str, note: Note) -> dict[str, str]:
    """The commonest spelling of each category by its key, commonest category first."""
    counts: Counter[str] = Counter()
    found: dict[str, list[str]] = {}
    for cell, count in Counter(cells).most_common():
        counts[category_key(cell)] += count
        found.setdefault(category_key(cell), []).append(cell)
    if merged := [" = ".join(cells) for cells in found.values() if len(cells) > 1]:
        note(f"Column {name!r}: took as one category {listed(merged, 3)}.")
    return {key: found[key][0] for key in sorted(counts, key=lambda key: (-counts[key], key))}


def _marks_shown(numbers: Iterable[Number]) -> Counter[str]:
    return Counter(number.marks[0] for number in numbers if len(number.marks) == 1)


def _is_date(cell: str) -> bool:
    styles = _OTHER_DATES + _DAY_FIRST + _MONTH_FIRST
    return any(_leading_dates([cell], style) for style in styles)


def _leading_dates(cells: list[str], style: str) -> list[float]:
    """Days since 1970, up to the first cell that is not a date in this style."""
    days = []
    for cell in cells:
        match = _TIME.fullmatch(cell[:60])
        if match is None:
            break
        date, hours, minutes, seconds, zone = match.groups(default="")
        try:
            start = datetime.strptime(date, style).replace(tzinfo=timezone.utc).timestamp()
            offset = datetime.strptime(zone, "%z").utcoffset() if zone else None
        except ValueError:
            break
        clock = 3600 * int(hours or 0) + 60 * int(minutes or 0) + float(seconds or 0)
        days.append((start + clock - (offset.total_seconds() if offset else 0)) / 86400)
    return days
