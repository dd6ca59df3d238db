"""An output's name decides its format. One that names a format which cannot be written there is refused."""

from pathlib import Path

from ...errors import InputError

TEXT, PARQUET, HDF5 = "text", "Parquet", "HDF5"
SOUND = "sound"
PACKINGS = (".gz", ".bz2", ".xz")
_FORMATS = {".csv": TEXT, ".txt": TEXT, ".parquet": PARQUET, ".pq": PARQUET}
_FORMATS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), HDF5)
_SOUNDS = (".wav", ".flac")
_UNWRITTEN_SOUNDS = (".mp3", ".ogg", ".opus", ".m4a", ".aif", ".aiff")
"""These two lists matter only to a flag that can write sound. To the others such a suffix is unknown."""
_OTHER_TEXT = (".tsv", ".json", ".jsonl", ".ndjson")
"""These are written only as the copy of a text that was read."""
_UNWRITTEN = (
    ".xlsx",
    ".xls",
    ".xlsm",
    ".ods",
    ".mat",
    ".nc",
    ".npy",
    ".npz",
    ".zip",
    ".zst",
    ".feather",
    ".arrow",
    ".pkl",
    ".pickle",
    ".sqlite",
    ".png",
    ".svg",
    ".pdf",
)
_EXAMPLES = {TEXT: ".csv, .csv.gz", PARQUET: ".parquet", HDF5: ".h5", SOUND: ".wav, .flac"}


def format_of(path: Path, default: str) -> str:
    """`default` is that of a name with no known suffix. A compressed one is text."""
    suffix = path.suffix.lower()
    return TEXT if suffix in PACKINGS else _FORMATS.get(suffix, default)


def names_sound(path: Path) -> bool:
    return path.suffix.lower() in _SOUNDS


def check_name(flag: str, path: Path | None, *formats: str, copy: bool = False) -> None:
    """The first of the `formats` is the default. With `copy`, text is written as it was read."""
    if path is None or (SOUND in formats and names_sound(path)):
        return
    packed = path.suffix.lower() in PACKINGS
    inner = Path(path.stem).suffix.lower() if packed else path.suffix.lower()
    unwritten = inner in _UNWRITTEN or (inner in _OTHER_TEXT and not copy)
    unwritten |= SOUND in formats and inner in (*_SOUNDS, *_UNWRITTEN_SOUNDS)
    if unwritten or format_of(path, formats[0]) not in formats or (packed and _FORMATS.get(inner, TEXT) != TEXT):
        suffix, choices = inner + path.suffix.lower() * packed, ", ".join(_EXAMPLES[each] for each in formats)
        raise InputError(f"{flag} {path}: {suffix} is not written there. Choose {choices}.")
