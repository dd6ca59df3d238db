"""The codes on the page of warnings."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text(encoding="utf-8")
_FIRST_CELLS = re.findall(r"^\| (.*?) \|", _PAGE, re.MULTILINE)
DOCUMENTED_CODES = {code for cell in _FIRST_CELLS for code in re.findall(r"`(\w+)`", cell)}
