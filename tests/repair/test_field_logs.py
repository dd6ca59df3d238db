"""Reviewed field logs. They are not part of the project: see docs/recordings.md for where they go."""

import pytest
from support.field import field_scores
from support.spikes import RECORDINGS

pytestmark = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the real recordings are not beside this checkout")


@pytest.mark.parametrize(("name", "least"), [("rivers", 0.5), ("estuary", 0.95), ("weather", None)])
def test_faults_go_and_good_readings_stay(name, least):
    scores = field_scores(name)
    assert scores["good cells changed, %"] <= 0.1 and scores["outside"] == scores["codes left"] == 0
    assert scores["F1"] >= least if least else scores["largest move of a total, %"] <= 1
