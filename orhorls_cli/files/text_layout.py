"""Working out a text table's delimiter, header and first data line from its first lines."""

from collections import Counter
from dataclasses import dataclass

from ..errors import InputError
from .cells import MISSING, SPACES, ends_in_quotes, is_complex, is_number, split
from .columns import is_range, matching
from .source import Selection

DELIMITERS = {"semicolon": ";", "tab": "\t", "comma": ",", "pipe": "|", "space": SPACES}
"""In order of preference: a semicolon file's commas are decimal marks."""
COMMENT_MARKS = ("#", "%", "//")


@dataclass
class TextLayout:
    delimiter: str
    names: list[str]
    """One per column, empty where the header gives none."""
    needed: int
    """The cells that a line must have: the columns up to the last that is not always empty."""
    first_data: int
    """The index of the first line that is data."""
    ignored: int
    """Lines above the data, other than the header, comments and blank ones."""


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not text.upper().startswith(("#N", "#DIV", "#VALUE", "#REF"))


def _numeric(cell: str) -> bool:
    return is_number(cell) or is_complex(cell)


def _delimiter(lines: list[str], chosen: str | None) -> str:
    """The delimiter that leaves the most characters in cells that are numbers."""
    if chosen is not None:
        delimiter = DELIMITERS.get(chosen, "\t" if chosen == "\\t" else chosen)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, or one of {', '.join(DELIMITERS)}.")
        return delimiter
    if lines and (hint := lines[0].strip().strip('"')).lower().startswith("sep=") and len(hint) == 5:
        return hint[4]
    sample = [line[:4000] for line in lines if line.strip() and not is_comment(line)][-20:]

    def score(delimiter: str) -> int:
        rows = (split(line, delimiter) for line in sample if delimiter == SPACES or delimiter in line)
        cells = (cell for row in rows if len(row) > 1 for cell in row if _numeric(cell))
        return sum(character.isdigit() for cell in cells for character in cell)

    return max(DELIMITERS.values(), key=score)


def _records(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """The cells of each record that is no comment and not empty, with the index of its first line."""
    records, index = [], 0
    while index < len(lines):
        start, text, index = index, lines[index], index + 1
        if not is_comment(text):
            while index < len(lines) and ends_in_quotes(text, delimiter):
                text, index = f"{text} {lines[index]}", index + 1
            if any(cells := split(text, delimiter)):
                records.append((start, cells))
    return records


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def find_layout(lines: list[str], selection: Selection, name: str) -> TextLayout | None:
    """The layout, or None if no line is data yet."""
    delimiter = _delimiter(lines, selection.delimiter)
    records = _records(lines, delimiter)
    absent = MISSING | {text.lower() for text in selection.missing}

    def is_text(cell: str) -> bool:
        return cell.lower() not in absent and not _numeric(cell)

    latest = [cells for _, cells in records[-200:] if any(map(_numeric, cells[:50]))][-15:]
    if not latest:
        return None
    width = Counter(len(cells) for cells in latest).most_common(1)[0][0]
    body = [cells for cells in latest if len(cells) == width]
    numeric = [i for i in range(width) if sum(_numeric(row[i]) - is_text(row[i]) for row in body) > 0]
    if not numeric:
        return None

    def tally(cells: list[str]) -> tuple[int, int]:
        """How many of the numeric columns hold a number, and how many hold text."""
        held = [cells[i] for i in numeric if i < len(cells)]
        return sum(map(_numeric, held)), sum(map(is_text, held))

    def is_data(cells: list[str]) -> bool:
        numbers, texts = tally(cells)
        return 2 * numbers >= len(numeric) and numbers >= texts and len(cells) > numeric[-1]

    first = next((at for at, (_, cells) in enumerate(records) if is_data(cells)), None)
    if first is None:
        return None
    above = [at for at in range(first) if 2 * sum(tally(records[at][1])) > len(numeric) and tally(records[at][1])[1]]
    above = [at for at in above if _filled(records[at][1]) <= width + 1 and len(records[at][1]) >= numeric[-1] + 1]
    header = _choose_header([(at, records[at][1]) for at in above], selection, width, delimiter)
    if selection.header and header is None:
        header, first, above = first, first + 1, [first]
    elif header is None and selection.header is None:
        _refuse_doubtful_header(records[first:], tally(records[first][1])[1] > 0, name)

    # Lines with gaps, or of the wrong length, can stand between the header and the first full line.
    while first > (above[-1] + 1 if above else 0):
        cells = records[first - 1][1]
        if header is None and (tally(cells)[1] or (len(cells) != width and any(map(is_text, cells)))):
            break
        if not tally(cells)[0] and _filled(cells) == 1 and is_text(cells[0]) and (0 in numeric or len(cells) == 1):
            break
        if all(set(cell) <= set("-=_ ") for cell in cells) or (
            header is None and not any(map(_numeric, cells)) and any(map(is_text, cells))
        ):
            break
        first -= 1
    first_data = records[first][0] if first < len(records) else len(lines)
    names = records[header][1] if header is not None else _comment_header(lines[:first_data], delimiter, width)
    names = [] if selection.header is False else names
    needed = max(_filled(names), *map(_filled, body))
    names = (names + [""] * width)[: max(width, needed)]
    return TextLayout(delimiter, names, needed, first_data, first - (header is not None))


def _choose_header(
    candidates: list[tuple[int, list[str]]], selection: Selection, width: int, delimiter: str
) -> int | None:
    """The line with the most of the names asked for, then the fullest, then the first: units come second."""
    wanted = [item.strip() for text in (selection.x or "x1", selection.y or "y1") for item in text.split(",")]
    wanted = [item for item in wanted if not is_range(item)]
    if delimiter == SPACES:  # a name with a space in it would shift the others
        candidates = [(at, cells) for at, cells in candidates if len(cells) == width]

    def merit(candidate: tuple[int, list[str]]) -> tuple[int, int]:
        cells = candidate[1]
        return sum(bool(matching(item, cells)) for item in wanted), len({cell for cell in cells[1:] if cell})

    return max(candidates, key=merit)[0] if candidates else None


def _comment_header(lines: list[str], delimiter: str, width: int) -> list[str]:
    """Names from the comments above the data, as numpy.savetxt writes them."""
    rows = [split(line.lstrip("#%/ \t"), delimiter) for line in lines if is_comment(line)]
    return next((cells for cells in reversed(rows) if len(cells) == width and not any(map(_numeric, cells))), [])


def _refuse_doubtful_header(records: list[tuple[int, list[str]]], has_text: bool, name: str) -> None:
    index, cells = records[0]
    counted = [cell for cell in cells if cell]
    counting = len(counted) > 2 and counted in ([str(i + base) for i in range(len(counted))] for base in (0, 1))
    fractions = any(not cell.lstrip("-").isdigit() for _, row in records[1:3] for cell in row if is_number(cell))
    if has_text or (counting and fractions):
        odd = next((cell for cell in counted if not is_number(cell)), counted[0])
        raise InputError(
            f"{name}: the first line of the table ('{odd[:40]}' in column {cells.index(odd) + 1}) could be a header or "
            "data. Say which with --header or --no-header."
        )
