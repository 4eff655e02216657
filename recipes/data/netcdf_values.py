"""Turns the numbers stored in a NetCDF variable into physical values."""

from typing import Any

import numpy as np

# No measurement is this large, but fill values that a file forgets to declare are.
_UNDECLARED_FILL = 1e19


def unpack(variable: Any, stored: np.ndarray, missing_value: float | None = None) -> np.ndarray:
    """Physical values from stored ones, by the CF conventions, with NaN for what is missing."""
    missing = np.zeros(stored.shape, dtype=bool)
    for marker in _missing_markers(variable, missing_value):
        # A float32 holds -999.9 less exactly than the attribute that names it may.
        missing |= stored == (stored.dtype.type(marker) if stored.dtype.kind == "f" else marker)
    if stored.dtype.kind == "i" and str(getattr(variable, "_Unsigned", "")).lower() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    scale = float(getattr(variable, "scale_factor", 1))
    values = stored.astype(float) * scale + float(getattr(variable, "add_offset", 0))

    low, high = getattr(variable, "valid_range", (None, None))
    for name, limit, beyond in ("valid_min", low, np.less), ("valid_max", high, np.greater):
        limit = np.asarray(getattr(variable, name, limit))
        if limit.dtype.kind == variable.dtype.kind:
            missing |= beyond(stored, limit.astype(stored.dtype))
        elif limit.dtype.kind in "iuf":  # a range in another type is in physical units
            missing |= beyond(values, limit)
    return np.where(missing | ~(np.abs(values) < _UNDECLARED_FILL), np.nan, values)


def _missing_markers(variable: Any, extra: float | None) -> list[float]:
    from netCDF4 import default_fillvals

    # Cells never written hold their type's default, except bytes, whose every value is data.
    unwritten = default_fillvals[variable.dtype.str[1:]] if variable.dtype.itemsize > 1 else None
    declared = [
        getattr(variable, "_FillValue", unwritten),
        getattr(variable, "missing_value", None),
        extra,
    ]
    return [float(one) for given in declared if given is not None for one in np.ravel(given)]
