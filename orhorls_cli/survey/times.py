"""A log's times: as seconds, their usual step, and the holes across which rows are no neighbours."""

import contextlib
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Mask

_DATES = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d-%b-%Y",
    "%d %b %Y",
    "%b %d %Y",
)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
_FORMS = (*(f"{date} {clock}" for date in _DATES for clock in _CLOCKS), *_DATES, *_CLOCKS)
"""The spellings for strptime. ISO 8601 is tried first, and its form is ""."""
_FRACTION = r"^(?:(?P<clock>.*:[0-9]{2}:[0-9]{2})[.,](?P<digits>[0-9]+))?(?P<rest>.*)$"
"""Splits off the fraction of a second, which strptime cannot read."""
BLOCK = 100
"""The usual step is taken from the last so many rows."""
_HOLE = 5.0
"""A step this many times as long as nine in ten of them is a hole."""


def _seconds(stamps: NDArray[Any]) -> Array:
    return np.where(np.isnat(stamps), np.nan, stamps.astype("datetime64[us]").astype(float) / 1e6)


def _parsed(texts: NDArray[Any], form: str) -> Array:
    if not form and len(texts) and texts[0][4:5] == "-":  # the commonest form is spared the import of Arrow's functions
        with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return _seconds(texts.astype("datetime64[us]"))
    import pyarrow as pa
    import pyarrow.compute as pc

    array, fractions = pa.array(texts, pa.string()), 0.0
    if form:
        parts = pc.extract_regex(pc.replace_substring(pc.utf8_trim(array, ' "'), ", ", " "), _FRACTION)
        whole = pc.binary_join_element_wise(parts.field("clock"), parts.field("rest"), "")
        stamps = pc.strptime(whole, form, "ms", error_is_null=True)
        digits = pc.binary_join_element_wise("0.", parts.field("digits"), "0", "")
        fractions = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
    else:
        stamps = None
        for zone in (None, "UTC"):
            try:
                stamps = array.cast(pa.timestamp("us", zone))
                break
            except pa.ArrowInvalid:
                continue
        if stamps is None:  # one bad cell must not cost the others their times
            half = len(texts) // 2
            if not half or not any(text[:4].isdecimal() and text[4:5] == "-" for text in texts):
                return np.full(len(texts), np.nan)
            return np.append(_parsed(texts[:half], form), _parsed(texts[half:], form))
    return stamps.cast(pa.int64()).to_numpy(zero_copy_only=False) / (1e3 if form else 1e6) + fractions


def _numbers(texts: NDArray[Any]) -> Array:
    def number(text: str) -> float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return np.nan

    return np.array([number(text) for text in texts])


class Timeline:
    """Reads times as they come. The first call must bring `BLOCK` rows, or all of them, and decides their form."""

    def __init__(self) -> None:
        self._forms: list[str] | None = None
        self._recent: Array = np.zeros(0)
        """The steps since the last whole block."""
        self._last: Array | float = np.nan
        self._longest = np.nan
        self.step: float | None = None
        """The median step of the first rows: in seconds for dates, and negative if the newest row is first."""
        self.holes = self._odd = self._counted = 0

    @staticmethod
    def are_dates(times: NDArray[Any]) -> bool:
        """Whether these are dates or clock times, whose steps are then in seconds."""
        (timeline := Timeline()).steps(times[:BLOCK])
        return times.dtype.kind == "M" or bool(timeline._forms)

    def steps(self, times: NDArray[Any]) -> Array:
        """The step from the row before to each row. Where day and month could be either way round, the shorter."""
        if times.dtype.kind in "fiuM":
            scale = _seconds(times) if times.dtype.kind == "M" else times
            readings = np.array([scale], dtype=float)
        else:
            if self._forms is None and np.isfinite(_parsed(times[:BLOCK], "")).any():
                self._forms = [""]
            elif self._forms is None:
                counts = [np.isfinite(_parsed(times[:BLOCK], form)).sum() for form in _FORMS]
                self._forms = [form for form, count in zip(_FORMS, counts, strict=True) if count == max(counts) > 0]
            readings = np.array([_parsed(times, form) for form in self._forms] or [_numbers(times)])
        steps, self._last = np.diff(readings, prepend=np.broadcast_to(self._last, (len(readings), 1))), readings[:, -1:]
        return steps[np.nan_to_num(np.abs(steps), nan=np.inf).argmin(axis=0), np.arange(len(times))]

    @property
    def uneven(self) -> bool:
        """Whether over a tenth of the steps are over a quarter off the usual one."""
        return 10 * self._odd > self._counted

    def begin(self, times: NDArray[Any]) -> None:
        """Look at the first rows, where the first call of `after_holes` may bring too few."""
        self.after_holes(times[:BLOCK])
        self._recent, self._last, self._odd, self._counted, self.holes = np.zeros(0), np.nan, 0, 0, 0

    def after_holes(self, times: NDArray[Any]) -> Mask:
        """Which of these rows come after a hole, or after a jump of the clock."""
        steps = self.steps(times)
        if self.step is None:
            known = np.sort(steps[:BLOCK][np.isfinite(steps[:BLOCK])])
            self.step = float(f"{known[len(known) // 2]:.9g}") if len(known) else 0.0
            self._longest = float(_longest(np.abs(steps[None, :BLOCK]))[0])
        self._odd += int(np.sum(np.abs(steps - self.step) > abs(self.step) / 4))
        self._counted += len(steps)
        sizes = np.append(self._recent, np.abs(steps))
        whole = len(sizes) - len(sizes) % BLOCK
        limits = np.append(self._longest, _longest(sizes[:whole].reshape(-1, BLOCK)))
        found = (sizes > limits.repeat(BLOCK)[: len(sizes)])[len(self._recent) :]
        self._recent, self._longest, self.holes = sizes[whole:], limits[-1], self.holes + int(found.sum())
        return found


def _longest(blocks: Array) -> Array:
    """For each block of steps, the longest that is no hole. Times that mostly repeat show none."""
    usual = np.sort(blocks)[:, int(0.9 * blocks.shape[1])]
    return np.where(usual > 0, _HOLE * usual, np.inf)
