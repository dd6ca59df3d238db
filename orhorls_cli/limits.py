"""Sizes past which a request is refused before anything is allocated."""

from .errors import InputError

REGRESSORS = 4096
OUTPUTS = 1024
SENSORS = 200
DEVICES = 10_000
"""Groups of `clean`, times its columns."""
LAGS = 4095
DELAY = 100_000
WARMUP = 1_000_000
ROWS = 10**10
LINE_CHARACTERS = 1 << 20
CELLS = 1 << 28
"""Numbers in any one array that is held whole: 2 GiB of float64."""
HELD = 1 << 25
"""Numbers of the logs that `identify` holds at once. Its fits need some tens of times as many."""
MICROPHONES = 64
REFERENCES = 8
"""Real channels of `cancel`. Its time grows with the microphones, and with the square of the references."""
TAIL_SECONDS = 2.0
TAIL_SAMPLES = 1 << 19
"""The longest path of `cancel`. Its search for the delay reaches no more samples than this either."""
UNPACKED = 1 << 31
"""Bytes of a compressed file that cannot be streamed."""


def require(what: str, value: int, most: int) -> None:
    """Refuse a size that is past its limit."""
    if value > most:
        raise InputError(f"{what}: {value:,} is over the limit of {most:,}.")
