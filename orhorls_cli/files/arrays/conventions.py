"""The netCDF conventions for packed values, gaps and times, honoured wherever an array has their attributes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array, as_real, marked
from ...errors import InputError
from ..source import Times

NAMES: tuple[str, ...] = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_min",
    "valid_max",
    "valid_range",
)
NAMES += ("_Unsigned", "units", "calendar")
NETCDF = "netcdf"
"""An attribute of our own, for an array of a netCDF file: only there do whole numbers have a default fill."""
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_DEFAULT_FILLS |= {"u8": 18446744073709551614}
_FLOAT_FILL = 9.969209968386869e36
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6}
_SECONDS |= {"nanosecond": 1e-9}
_SINCE = re.compile(r"(\w+?)s? since (\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d:\d\d(?::[\d.]+)?))?\s*(?:Z|UTC|\+00:?00)?")


def as_text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(attributes: Mapping[str, Any], name: str, what: str, count: int | None = None) -> Any:
    values: Any = np.ravel(attributes.get(name, []))
    try:
        values = values if values.dtype.kind in "fiub" else np.array([float(as_text(each)) for each in values])
    except ValueError:
        values = None
    if values is None or len(values) not in (0, count or len(values)):
        wanted = {None: "a number", 1: "one number", 2: "two numbers"}[count]
        raise InputError(f"{what}: its attribute {name} must be {wanted}. Correct it, or remove it.")
    return values


def unpack(raw: Any, attributes: Mapping[str, Any], markers: list[float], what: str) -> Array:
    """The values that `raw` stands for, with NaN for its gaps and for the user's `markers`."""
    if not attributes:
        return marked(as_real(raw, what), [*markers, *[_FLOAT_FILL] * _has_float_fill(raw)], raw)
    signed, fills = raw.dtype, [*_numbers(attributes, "_FillValue", what)]
    if not fills and NETCDF in attributes and signed.str[1:] in _DEFAULT_FILLS:
        fills.append(_DEFAULT_FILLS[signed.str[1:]])
    fills += [*_numbers(attributes, "missing_value", what), *[_FLOAT_FILL] * _has_float_fill(raw)]
    gaps = np.isnan(marked(np.zeros(raw.shape), fills + markers, raw))
    if unsigned := signed.kind == "i" and as_text(attributes.get("_Unsigned", "")).lower() == "true":
        raw = raw.view(signed.str.replace("i", "u"))
        gaps |= np.isin(raw, fills)
    scale, offset = (_numbers(attributes, name, what, 1) for name in ("scale_factor", "add_offset"))
    values = as_real(raw, what)
    if packed := len(scale) + len(offset):
        values = marked(values * float(scale[0] if len(scale) else 1) + float(offset[0] if len(offset) else 0), markers)
    both = _numbers(attributes, "valid_range", what, 2)
    low, high = (
        (both[:1], both[1:]) if len(both) else (_numbers(attributes, f"valid_{end}", what, 1) for end in ("min", "max"))
    )
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if len(bound):  # it applies to the packed values, unless its type shows that it is for the unpacked ones
            unpacked = packed and bound.dtype.kind == "f" and signed.kind != "f"
            bound = (
                bound.astype(raw.dtype) if raw.dtype.kind == "f" or (unsigned and bound.dtype.kind == "i") else bound
            )
            gaps |= beyond(values if unpacked else raw, bound[0])
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _has_float_fill(raw: Any) -> bool:
    return raw.dtype.kind == "f" and raw.itemsize >= 4 and bool(np.fmax.reduce(raw, axis=None) >= 0.99 * _FLOAT_FILL)


def as_times(raw: Any, attributes: Mapping[str, Any], what: str) -> Times:
    """Text and dates as text, and numbers as they are, unless their unit is such as "hours since 2024-01-01"."""
    if raw.dtype.kind in "SUO":
        return np.array(list(map(as_text, raw)), dtype=object)
    since = _SINCE.fullmatch(as_text(attributes.get("units", "")).strip())
    ordinary = as_text(attributes.get("calendar", "standard")) in ("standard", "gregorian", "proleptic_gregorian")
    if since and ordinary and since[1].lower() in _SECONDS and int(since[2]) > 1582:
        start = np.datetime64(f"{since[2]}-{int(since[3]):02}-{int(since[4]):02}T{since[5] or '00:00'}", "us")
        raw = start + np.round(unpack(raw, attributes, [], what) * _SECONDS[since[1].lower()] * 1e6).astype("m8[us]")
    if raw.dtype.kind in "Mm":
        return np.array([re.sub(r"\.0+$|NaT", "", text).replace("T", " ") for text in raw.astype(str)], dtype=object)
    return (
        raw.astype(np.int64)
        if raw.dtype.kind == "i" and not attributes.keys() & NAMES[:2]
        else unpack(raw, attributes, [], what)
    )
