"""Each code that the source can give is on the page of warnings, and the page lists no other."""

import re

from support.command import ROOT, SAMPLE, SENSOR_LOG, report
from support.manual import DOCUMENTED_CODES

from orhorls_cli import __version__
from orhorls_cli.pipeline.run.diagnosis import _MISSPECIFICATION_WORDING


def test_the_page_has_exactly_the_codes_of_the_source():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "orhorls_cli").rglob("*.py"))
    literal = set(re.findall(r'(?:Finding|_Obstacle)\(\s*"(\w+)"', source))
    of_misspecifications = {wording.code for wording in _MISSPECIFICATION_WORDING.values()}
    assert literal | of_misspecifications == DOCUMENTED_CODES


def test_every_command_gives_its_findings_and_its_version():
    commands = [
        ("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--intercept", "--decimal", ",", "--decimal", "."),
        ("clean", SENSOR_LOG, "--repair", "all", "--repair", "sure"),
        ("identify", SENSOR_LOG, "--x", 2, "--y", 7, "--y", 6, "--model", "process"),
        ("compare", SAMPLE, "--methods", "rlm", "--methods", "rls"),
        ("simulate", "data.h5", "--samples", 9, "--samples", 10),
    ]
    for command in commands:
        summary = report(*command)
        assert summary["findings"][0] == {"code": "repeated_flag", "message": summary["warnings"][0]}
        assert summary["program_version"] == __version__
    assert report("methods")["findings"] == []
