"""An output's name decides its format. Where it names one that is not written there, a warning says what is inside."""

from pathlib import Path

from ...errors import InputError
from ...findings import Finding

TEXT, PARQUET, HDF5 = "text", "Parquet", "HDF5"
SOUND = "sound"
PACKINGS = (".gz", ".bz2", ".xz")
_FORMATS = {".csv": TEXT, ".txt": TEXT, ".parquet": PARQUET, ".pq": PARQUET}
_FORMATS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), HDF5)
_SOUNDS = (".wav", ".flac")
_OTHER_SOUNDS = (".mp3", ".ogg", ".opus", ".m4a", ".aif", ".aiff")
_JSON = (".json", ".jsonl", ".ndjson")
_ONLY_READ = (".xlsx", ".xls", ".xlsm", ".ods", ".mat", ".nc", ".npy", ".npz", ".zip", ".zst")
"""Formats that a log may have, but its repaired copy may not."""
_FOREIGN = (".feather", ".arrow", ".pkl", ".pickle", ".sqlite", ".png", ".svg", ".pdf", ".tsv")
_UNWRITTEN = (*_SOUNDS, *_OTHER_SOUNDS, *_JSON, *_ONLY_READ, *_FOREIGN)
_EXAMPLES = {TEXT: ".csv, .csv.gz", PARQUET: ".parquet", HDF5: ".h5", SOUND: ".wav, .flac"}


def format_of(path: Path, default: str) -> str:
    """`default` is that of a name with no known suffix. A compressed one is text."""
    suffix = path.suffix.lower()
    return TEXT if suffix in PACKINGS else _FORMATS.get(suffix, default)


def names_sound(path: Path) -> bool:
    return path.suffix.lower() in _SOUNDS


def _inner_suffix(path: Path) -> str:
    """The suffix before that of any compression."""
    is_packed = path.suffix.lower() in PACKINGS
    return Path(path.stem).suffix.lower() if is_packed else path.suffix.lower()


def _choices(formats: tuple[str, ...]) -> str:
    return ", ".join(_EXAMPLES[each] for each in formats)


def _misleading(flag: str, path: Path, inside: str, advice: str) -> Finding:
    return Finding("misleading_name", f"{flag} {path} will hold {inside}, whatever its name says. {advice}")


def misleading_name(flag: str, path: Path | None, *formats: str) -> Finding | None:
    """The warning for a name that promises another format than the file gets. The first of `formats` is the default."""
    if path is None or (SOUND in formats and names_sound(path)):
        return None
    suffix = _inner_suffix(path)
    if SOUND in formats and suffix in (*_SOUNDS, *_OTHER_SOUNDS):
        raise InputError(f"{flag} {path}: that is not written there. Choose {_choices(formats)}.")

    inside = format_of(path, formats[0])
    if inside not in formats:
        inside = formats[0]
    is_packed = path.suffix.lower() in PACKINGS
    is_unpacked_inside = is_packed and inside != TEXT
    if suffix not in _UNWRITTEN and _FORMATS.get(suffix, inside) == inside and not is_unpacked_inside:
        return None

    advice = f"The names that fit end in {_choices(formats)}."
    if names_sound(path):
        advice += " For a sound file, use run --residual."
    return _misleading(flag, path, "CSV" if inside == TEXT else inside, advice)


def check_repaired_name(path: Path | None) -> None:
    """Refuse a name for `clean --out` that asks for a copy in a format that is only read."""
    if path is not None and path.suffix.lower() in _ONLY_READ:
        raise InputError(f"--out {path}: {path.suffix} is not written there. Choose {_choices((TEXT, PARQUET, HDF5))}.")


def misleading_copy_name(path: Path, is_json: bool) -> Finding | None:
    """The same as `misleading_name` for `clean --out`, where text is copied as it was spelt."""
    suffix = _inner_suffix(path)
    if is_json and suffix in (".csv", ".tsv"):
        return _misleading("--out", path, "JSON lines", "Text keeps its spelling. For a table, choose .parquet or .h5.")
    if suffix == ".tsv" or (is_json and suffix in _JSON):
        return None
    return misleading_name("--out", path, TEXT, PARQUET, HDF5)
