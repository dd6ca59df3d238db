"""The netCDF conventions for packed values, gaps and times, honoured wherever an array has their attributes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array, as_real, marked
from ...errors import InputError
from ...survey.times import Times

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
_SINCE = re.compile(
    r"(?P<unit>\w+?)s? +since +(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:([-+]?)(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_SHORT = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second", "sec": "second", "msec": "millisecond"}
"""Less a last s."""
CATEGORIES = "categories"
"""Another of our own, for an array that holds positions in this one, and -1 for a gap."""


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
    if CATEGORIES in attributes:
        return marked(np.append(as_real(attributes[CATEGORIES], what), np.nan)[raw], markers)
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


def is_packed(attributes: Mapping[str, Any]) -> bool:
    """Whether the stored numbers are not the values themselves."""
    return bool(attributes.keys() & {"scale_factor", "add_offset", "_Unsigned", CATEGORIES})


def _epoch(attributes: Mapping[str, Any]) -> tuple[Any, float] | None:
    """From a unit such as "hours since 1800-1-1 00:00:0.0 -6:00": the start in UTC, and the unit in seconds."""
    since = _SINCE.fullmatch(as_text(attributes.get("units", "")).strip())
    calendar = as_text(attributes.get("calendar", "standard")).lower()
    if since is None or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    unit, year, month, day, *clock, sign, hours, minutes = since.groups("0")
    if (unit := _SHORT.get(unit.lower(), unit.lower())) not in _SECONDS or (int(year) <= 1582 and calendar[0] != "p"):
        return None
    zone = (-1 if sign == "-" else 1) * (3600 * int(hours) + 60 * int(minutes))
    seconds = sum(float(part) * size for part, size in zip(clock, (3600, 60, 1), strict=True)) - zone
    start = np.datetime64(f"{int(year):04}-{int(month):02}", "us") + np.timedelta64(int(day) - 1, "D")
    return start + np.timedelta64(round(seconds * 1e6), "us"), _SECONDS[unit]


def is_time(attributes: Mapping[str, Any]) -> bool:
    return _epoch(attributes) is not None


def as_times(raw: Any, attributes: Mapping[str, Any], what: str) -> Times:
    """Text and dates as text, and numbers as they are, unless their unit is such as "hours since 2024-01-01"."""
    if CATEGORIES in attributes and attributes[CATEGORIES].dtype.kind in "SUO":
        raw = np.append(attributes[CATEGORIES].astype(object), "")[raw]
    if raw.dtype.kind in "SUO":
        return np.array(list(map(as_text, raw)), dtype=object)
    if (epoch := _epoch(attributes)) is not None:
        (start, unit), values = epoch, unpack(raw, attributes, [], what)
        if unit == 1e-9 and raw.dtype.kind == "i" and not is_packed(attributes) and abs(start.astype(int)) < 2**52:
            raw = np.where(np.isnan(values), np.datetime64("NaT"), start + raw.astype("m8[ns]"))
        else:
            raw = start + np.round(values * unit * 1e6).astype("m8[us]")
    if raw.dtype.kind in "Mm":
        return np.array([re.sub(r"\.0+$|NaT", "", text).replace("T", " ") for text in raw.astype(str)], dtype=object)
    return (
        raw.astype(np.int64)
        if raw.dtype.kind == "i" and not is_packed(attributes)
        else unpack(raw, attributes, [], what)
    )
