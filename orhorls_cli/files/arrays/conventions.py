"""This module decodes arrays by the netCDF and CF conventions for packed values, missing values and times.

The conventions are honoured in any file whose arrays have these attributes:

- `scale_factor` and `add_offset`: the value is `stored * scale_factor + add_offset`.
- `_Unsigned`: if it is "true", signed integers are reinterpreted as unsigned.
- `_FillValue` and `missing_value`: stored numbers equal to these are gaps. So is netCDF's default fill value.
- `valid_range`, or else `valid_min` and `valid_max`: numbers outside these bounds are gaps.
- `units` and `calendar`: with a unit such as "hours since 2000-01-01", the numbers are dates.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask, as_real, marked
from ...errors import InputError
from ...survey.times import Times

ATTRIBUTE_NAMES = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_min",
    "valid_max",
    "valid_range",
    "_Unsigned",
    "units",
    "calendar",
)
"""Code that opens a file must copy these netCDF attributes of an array, so that its numbers can be decoded."""
NETCDF = "netcdf"
"""This key is added to an array's attributes if its file is netCDF, where integers have a default fill value."""
CATEGORIES = "categories"
"""This key is added to the attributes of a categorical array, with the array of categories as its value.

The stored numbers are then positions among the categories, and -1 is a missing value.
"""

_DEFAULT_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
"""Maps a NumPy integer type, without its byte order, to the value that netCDF stores in entries never written."""
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
"""netCDF stores this value in floating-point entries that were never written.

It is read as a missing value in every format of array file, and not only in netCDF.
"""
_NEAR_FLOAT_FILL = 0.99 * _DEFAULT_FLOAT_FILL
"""An array whose maximum is below this cannot hold netCDF's default floating-point fill, even in single precision."""

_SECONDS_PER_UNIT = {
    "day": 86400,
    "hour": 3600,
    "minute": 60,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
"""Maps each time unit that may stand before "since", in the singular, to its length in seconds."""
_UNIT_ABBREVIATIONS = {
    "d": "day",
    "h": "hour",
    "hr": "hour",
    "min": "minute",
    "s": "second",
    "sec": "second",
    "msec": "millisecond",
}
"""Maps an abbreviated time unit, without any plural "s", to its full name."""
_TIME_UNITS = re.compile(
    r"(?P<unit>\w+?)s? +since +(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:([-+]?)(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
"""Matches a CF time unit such as "hours since 1800-1-1 00:00:0.0 -6:00".

The groups are the unit, year, month, day, hour, minute and second, and the zone's sign, hours and minutes.
"""
_GREGORIAN_REFORM_YEAR = 1582
"""CF's standard calendar is Julian until late in this year, which NumPy's dates cannot follow."""
_MAX_NANOSECOND_EPOCH = 2**52
"""A time unit's starting date within this many microseconds of 1970 (142 years) safely fits datetime64[ns]."""


def as_text(value: Any) -> str:
    """Return an attribute or a cell as a string. Bytes are decoded as UTF-8, and an array of one entry is unwrapped."""
    if np.size(value) == 1:
        value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numeric_attribute(attributes: Mapping[str, Any], name: str, what: str, count: int | None = None) -> Any:
    """Return the attribute `name` as a one-dimensional array of numbers, which is empty if the attribute is absent.

    Text is parsed as numbers. `InputError` is raised if that fails, or if `count` (1 or 2) is given and the attribute
    has another number of entries. `what` names the array in that error.
    """
    values: Any = np.ravel(attributes.get(name, []))
    if values.dtype.kind not in "fiub":
        try:
            values = np.array([float(as_text(each)) for each in values])
        except ValueError:
            values = None
    if values is None or (count is not None and len(values) not in (0, count)):
        wanted = {None: "a number", 1: "one number", 2: "two numbers"}[count]
        raise InputError(f"{what}: its attribute {name} must be {wanted}. Correct it, or remove it.")
    return values


def unpack(raw: Any, attributes: Mapping[str, Any], markers: list[float], what: str) -> Array:
    """Return the float64 values that the stored array `raw` stands for, in the same shape, with NaN for each gap.

    The gaps (missing values) are the fill values, the values outside the valid range, and the `markers`, which are the
    numbers that the user gave to `--missing`. A marker is matched both before and after `scale_factor` and `add_offset`
    are applied. `attributes` are the array's netCDF attributes, and `what` names the array in errors.
    """
    if CATEGORIES in attributes:
        # A categorical array stores positions among its categories. A gap is -1, which selects the appended NaN.
        categories = np.append(as_real(attributes[CATEGORIES], what), np.nan)
        return marked(categories[raw], markers)
    if not attributes:
        values = as_real(raw, what)
        return marked(values, markers + _default_float_fills(raw), raw)

    fills = _fill_values(raw, attributes, what)
    is_gap = np.isnan(marked(np.zeros(raw.shape), fills + markers, raw))
    is_made_unsigned = raw.dtype.kind == "i" and as_text(attributes.get("_Unsigned", "")).lower() == "true"
    if is_made_unsigned:
        raw = raw.view(raw.dtype.str.replace("i", "u"))
        is_gap |= np.isin(raw, fills)

    scale = _numeric_attribute(attributes, "scale_factor", what, count=1)
    offset = _numeric_attribute(attributes, "add_offset", what, count=1)
    values = as_real(raw, what)
    is_scaled = len(scale) > 0 or len(offset) > 0
    if is_scaled:
        scale_factor = float(scale[0]) if len(scale) else 1.0
        add_offset = float(offset[0]) if len(offset) else 0.0
        values = marked(values * scale_factor + add_offset, markers)

    valid_min, valid_max = _valid_range(attributes, what)
    scaled_values = values if is_scaled else None
    for bound, is_beyond in ((valid_min, np.less), (valid_max, np.greater)):
        if len(bound):
            is_gap |= _beyond_bound(bound, is_beyond, raw, scaled_values, is_made_unsigned)
    return np.where(is_gap, np.nan, values) if is_gap.any() else values


def _fill_values(raw: Any, attributes: Mapping[str, Any], what: str) -> list[Any]:
    """Return the stored numbers that mean "no value" in `raw`: `_FillValue`, `missing_value` and netCDF's defaults.

    The default for integers applies only in a netCDF file, and only if the array has no `_FillValue`.
    """
    fills = list(_numeric_attribute(attributes, "_FillValue", what))
    type_code = raw.dtype.str[1:]
    if not fills and NETCDF in attributes and type_code in _DEFAULT_INTEGER_FILLS:
        fills.append(_DEFAULT_INTEGER_FILLS[type_code])
    fills.extend(_numeric_attribute(attributes, "missing_value", what))
    return fills + _default_float_fills(raw)


def _default_float_fills(raw: Any) -> list[float]:
    """Return a list of netCDF's default floating-point fill value if `raw` may contain it, or else an empty list."""
    is_single_or_wider = raw.dtype.kind == "f" and raw.itemsize >= 4
    if is_single_or_wider and np.fmax.reduce(raw, axis=None) >= _NEAR_FLOAT_FILL:
        return [_DEFAULT_FLOAT_FILL]
    return []


def _valid_range(attributes: Mapping[str, Any], what: str) -> tuple[Any, Any]:
    """Return the lowest and the highest valid number, each as an array of one entry, or of none if there is no bound.

    The attribute `valid_range` takes precedence over `valid_min` and `valid_max`.
    """
    valid_range = _numeric_attribute(attributes, "valid_range", what, count=2)
    if len(valid_range):
        return valid_range[:1], valid_range[1:]
    valid_min = _numeric_attribute(attributes, "valid_min", what, count=1)
    valid_max = _numeric_attribute(attributes, "valid_max", what, count=1)
    return valid_min, valid_max


def _beyond_bound(bound: Any, is_beyond: Any, raw: Any, scaled_values: Array | None, is_made_unsigned: bool) -> Mask:
    """Return a mask, shaped like `raw`, of the entries that lie beyond one end of the valid range.

    `bound` is an array of one entry, and `is_beyond` is `np.less` for a lower bound or `np.greater` for an upper one.
    The bound applies to the stored numbers `raw`. But a floating-point bound on scaled integers can only be meant for
    the `scaled_values`, which are None if the array has no scale or offset. `is_made_unsigned` says that `raw` was
    reinterpreted as unsigned, and then a signed bound is reinterpreted too.
    """
    if scaled_values is not None and bound.dtype.kind == "f" and raw.dtype.kind != "f":
        return is_beyond(scaled_values, bound[0])
    if raw.dtype.kind == "f" or (is_made_unsigned and bound.dtype.kind == "i"):
        bound = bound.astype(raw.dtype)
    return is_beyond(raw, bound[0])


def is_packed(attributes: Mapping[str, Any]) -> bool:
    """Return whether an array's attributes say that its stored numbers must be converted to give its values."""
    return bool(attributes.keys() & {"scale_factor", "add_offset", "_Unsigned", CATEGORIES})


class _TimeUnits(NamedTuple):
    """The meaning of a CF time unit such as "hours since 2000-01-01"."""

    epoch: Any
    """The moment that the number 0 stands for, in UTC, as a datetime64 in microseconds."""
    seconds: float
    """The length of one unit in seconds, such as 3600 for hours."""


def _time_units(attributes: Mapping[str, Any]) -> _TimeUnits | None:
    """Parse an array's attribute `units`, such as "hours since 1800-1-1 00:00:0.0 -6:00".

    The result is None if that is no time unit, or if the calendar is not Gregorian from the epoch on.
    """
    match = _TIME_UNITS.fullmatch(as_text(attributes.get("units", "")).strip())
    calendar = as_text(attributes.get("calendar", "standard")).lower()
    if match is None or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    unit, year, month, day, hour, minute, second, zone_sign, zone_hours, zone_minutes = match.groups("0")
    unit = _UNIT_ABBREVIATIONS.get(unit.lower(), unit.lower())
    if unit not in _SECONDS_PER_UNIT:
        return None
    if int(year) <= _GREGORIAN_REFORM_YEAR and calendar != "proleptic_gregorian":
        return None

    zone_seconds = 3600 * int(zone_hours) + 60 * int(zone_minutes)
    if zone_sign == "-":
        zone_seconds = -zone_seconds
    clock_seconds = float(hour) * 3600 + float(minute) * 60 + float(second)
    utc_seconds = clock_seconds - zone_seconds
    month_start = np.datetime64(f"{int(year):04}-{int(month):02}", "us")
    day_start = month_start + np.timedelta64(int(day) - 1, "D")
    epoch = day_start + np.timedelta64(round(utc_seconds * 1e6), "us")
    return _TimeUnits(epoch, _SECONDS_PER_UNIT[unit])


def is_time(attributes: Mapping[str, Any]) -> bool:
    """Return whether an array's attributes give it a usable CF time unit, such as "hours since 2024-01-01"."""
    return _time_units(attributes) is not None


def as_times(raw: Any, attributes: Mapping[str, Any], what: str) -> Times:
    """Return a stored column of times or labels (n,) as text, or as numbers if it holds plain numbers.

    Dates, and numbers with a unit such as "hours since 2024-01-01", become text such as "2024-01-01 06:00:00", with ""
    for a gap. Signed integers become int64, so that no digit is lost, unless an attribute such as `scale_factor` must
    be applied. All other numbers become float64. `attributes` are the array's netCDF attributes, and `what` names the
    array in errors.
    """
    if CATEGORIES in attributes and attributes[CATEGORIES].dtype.kind in "SUO":
        # A categorical array stores positions among its categories. A gap is -1, which selects the appended "".
        categories = np.append(attributes[CATEGORIES].astype(object), "")
        raw = categories[raw]
    if raw.dtype.kind in "SUO":
        return np.array(list(map(as_text, raw)), dtype=object)

    units = _time_units(attributes)
    if units is not None:
        raw = _as_datetimes(raw, attributes, units, what)
    if raw.dtype.kind in "Mm":
        texts = [re.sub(r"\.0+$|NaT", "", text).replace("T", " ") for text in raw.astype(str)]
        return np.array(texts, dtype=object)
    if raw.dtype.kind == "i" and not is_packed(attributes):
        return raw.astype(np.int64)
    return unpack(raw, attributes, [], what)


def _as_datetimes(raw: Any, attributes: Mapping[str, Any], units: _TimeUnits, what: str) -> Any:
    """Return the stored counts of `units`, such as hours since 2000, as datetime64, with NaT for a missing value.

    Integer counts of nanoseconds are kept exact where the epoch allows. All others are rounded to a microsecond.
    """
    counts = unpack(raw, attributes, [], what)
    is_nanoseconds = units.seconds == _SECONDS_PER_UNIT["nanosecond"]
    are_plain_integers = raw.dtype.kind == "i" and not is_packed(attributes)
    if is_nanoseconds and are_plain_integers and abs(units.epoch.astype(int)) < _MAX_NANOSECOND_EPOCH:
        return np.where(np.isnan(counts), np.datetime64("NaT"), units.epoch + raw.astype("m8[ns]"))
    microseconds = np.round(counts * units.seconds * 1e6)
    return units.epoch + microseconds.astype("m8[us]")
