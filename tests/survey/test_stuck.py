"""Readings that look stuck."""

import numpy as np
import pytest

from orhorls_cli.survey.stuck import repeats


@pytest.mark.parametrize("leading_gaps", [0, 60])
def test_a_rest_at_the_start_is_not_stuck_but_a_later_freeze_is(leading_gaps):
    readings = 20 + np.random.default_rng(0).normal(size=1000).round(3)
    readings[:100] = 20.0
    readings[500:600] = 20.5
    looks_stuck = repeats(np.r_[np.full(leading_gaps, np.nan), readings])[0]
    assert np.flatnonzero(looks_stuck[leading_gaps:]).tolist() == list(range(500, 600))
