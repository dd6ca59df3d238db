"""This module chooses an output's format from its file name, and warns where the name promises another format."""

from pathlib import Path

from ...errors import InputError
from ...findings import Finding

TEXT = "text"
"""This output format is CSV or, for `orhorls clean`, a copy of a text log with its own delimiters and number style.

It may be compressed.
"""
PARQUET = "Parquet"
"""This output format is Apache Parquet. The value is also the format's name in messages."""
HDF5 = "HDF5"
"""This output format is HDF5. The value is also the format's name in messages."""
SOUND = "sound"
"""This output format is WAV or FLAC, which can hold only a residual (the measured signal minus its prediction)."""

_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")
"""A text output whose name ends in one of these suffixes is compressed."""
_FORMAT_BY_SUFFIX = {
    ".csv": TEXT,
    ".txt": TEXT,
    ".parquet": PARQUET,
    ".pq": PARQUET,
    ".h5": HDF5,
    ".hdf5": HDF5,
    ".hdf": HDF5,
    ".he5": HDF5,
}
"""Maps the suffix of an output's name, in lower case, to the table format that the suffix asks for."""
_WRITABLE_SOUND_SUFFIXES = (".wav", ".flac")
"""These are the suffixes of the sound formats in which a residual (signal minus prediction) can be written."""
_OTHER_SOUND_SUFFIXES = (".mp3", ".ogg", ".opus", ".m4a", ".aif", ".aiff")
"""These are the suffixes of sound formats that are never written."""
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
"""These suffixes suggest JSON. An output table is JSON only if `orhorls clean` copies a log that is in JSON lines."""
_READ_ONLY_SUFFIXES = (".xlsx", ".xls", ".xlsm", ".ods", ".mat", ".nc", ".npy", ".npz", ".zip", ".zst")
"""These are the suffixes of formats in which a log can be read, but which `clean --out` cannot write."""
_UNRELATED_SUFFIXES = (".feather", ".arrow", ".pkl", ".pickle", ".sqlite", ".png", ".svg", ".pdf", ".tsv")
"""These are the suffixes of further well-known formats that a user might ask for, but that no table is written in."""
_MISLEADING_SUFFIXES = (
    *_WRITABLE_SOUND_SUFFIXES,
    *_OTHER_SOUND_SUFFIXES,
    *_JSON_SUFFIXES,
    *_READ_ONLY_SUFFIXES,
    *_UNRELATED_SUFFIXES,
)
"""A table that is written under a name with one of these suffixes gets a warning that the name misleads."""
_EXAMPLE_SUFFIXES = {TEXT: ".csv, .csv.gz", PARQUET: ".parquet", HDF5: ".h5", SOUND: ".wav, .flac"}
"""Maps each output format to the suffixes that a message suggests for it."""


def _is_compressed(path: Path) -> bool:
    """Return whether the name ends in .gz, .bz2 or .xz, in any letter case."""
    return path.suffix.lower() in _COMPRESSION_SUFFIXES


def format_of(path: Path, default: str) -> str:
    """Return the format that an output's name asks for: `TEXT`, `PARQUET` or `HDF5`, or `default` for any other suffix.

    A name that ends in .gz, .bz2 or .xz always gives `TEXT`.
    """
    if _is_compressed(path):
        return TEXT
    return _FORMAT_BY_SUFFIX.get(path.suffix.lower(), default)


def names_sound(path: Path) -> bool:
    """Return whether an output's name asks for a sound file that can be written, by ending in .wav or .flac."""
    return path.suffix.lower() in _WRITABLE_SOUND_SUFFIXES


def _content_suffix(path: Path) -> str:
    """Return the name's suffix in lower case, ignoring that of any compression: ".csv" for "log.csv.gz"."""
    if _is_compressed(path):
        return Path(path.stem).suffix.lower()
    return path.suffix.lower()


def _suggested_suffixes(formats: tuple[str, ...]) -> str:
    """Return the suffixes of these output formats as a list for a message, such as ".parquet, .h5"."""
    return ", ".join(_EXAMPLE_SUFFIXES[each] for each in formats)


def _misleading_name_finding(flag: str, path: Path, content: str, advice: str) -> Finding:
    """Return the warning that the file `path` will hold `content`, such as "CSV", whatever its name suggests.

    `flag` is the command-line option that named the file, such as "--out". The message ends with `advice`.
    """
    return Finding("misleading_name", f"{flag} {path} will hold {content}, whatever its name says. {advice}")


def misleading_name(flag: str, path: Path | None, *formats: str) -> Finding | None:
    """Return a warning if the name `path` promises another format than the file will have, and otherwise None.

    `formats` are those that the command-line option `flag`, such as "--out", can write, with its default first. If they
    include `SOUND`, a name for a sound file that cannot be written, such as .mp3 or .wav.gz, raises `InputError`.
    """
    if path is None or (SOUND in formats and names_sound(path)):
        return None
    suffix = _content_suffix(path)
    if SOUND in formats and suffix in (*_WRITABLE_SOUND_SUFFIXES, *_OTHER_SOUND_SUFFIXES):
        raise InputError(f"{flag} {path}: that is not written there. Choose {_suggested_suffixes(formats)}.")

    default_format = formats[0]
    written_format = format_of(path, default_format)
    if written_format not in formats:
        written_format = default_format
    promises_unwritten_format = suffix in _MISLEADING_SUFFIXES
    promises_other_format = suffix in _FORMAT_BY_SUFFIX and _FORMAT_BY_SUFFIX[suffix] != written_format
    falsely_promises_compression = _is_compressed(path) and written_format != TEXT
    if not (promises_unwritten_format or promises_other_format or falsely_promises_compression):
        return None

    advice = f"The names that fit end in {_suggested_suffixes(formats)}."
    if names_sound(path):
        advice += " For a sound file, use run --residual."
    content = "CSV" if written_format == TEXT else written_format
    return _misleading_name_finding(flag, path, content, advice)


def check_repaired_name(path: Path | None) -> None:
    """Raise `InputError` if the name given to `clean --out` asks for a format that is only read, such as .xlsx."""
    if path is not None and path.suffix.lower() in _READ_ONLY_SUFFIXES:
        choices = _suggested_suffixes((TEXT, PARQUET, HDF5))
        raise InputError(f"--out {path}: {path.suffix} is not written there. Choose {choices}.")


def misleading_copy_name(path: Path, is_json: bool) -> Finding | None:
    """Return a warning if the name given to `clean --out` misleads about the copy of a text log, and otherwise None.

    A text copy keeps the log's own layout. So .tsv is a fair name for delimited text, and if the log `is_json` lines, a
    JSON suffix is fair and .csv or .tsv is not.
    """
    suffix = _content_suffix(path)
    if is_json and suffix in (".csv", ".tsv"):
        advice = "Text keeps its spelling. For a table, choose .parquet or .h5."
        return _misleading_name_finding("--out", path, "JSON lines", advice)
    if suffix == ".tsv" or (is_json and suffix in _JSON_SUFFIXES):
        return None
    return misleading_name("--out", path, TEXT, PARQUET, HDF5)
