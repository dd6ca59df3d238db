"""This package holds reference methods in plain NumPy, written as a user's own class would be.

A baseline runs only when `--method` or `--methods` names it.
"""

from typing import NamedTuple


class Baseline(NamedTuple):
    """Where a baseline's class is defined, and how `orhorls methods` describes it."""

    place: str
    """The class, as MODULE:CLASS, where MODULE is a module of the `baselines` package."""
    summary: str
    """The line that `orhorls methods` prints for the baseline."""


BASELINES = {
    "algorithm-1": Baseline("algorithm_1:Algorithm1", "The paper's Algorithm 1, line by line, to read and copy."),
    "rlm": Baseline("rlm:HampelRlm", "Recursive least M-estimate, with Hampel's weights. Zou, Chan and Ng, 2000."),
    "rlm-huber": Baseline("rlm:HuberRlm", "The same, with the modified Huber function. Chan and Zou, 2004."),
    "rrls-ball": Baseline("rrls_ball:BallRls", "RLS with steps of bounded length. Rey Vega and co-authors, 2009."),
    "rrls-gain": Baseline("rrls_gain:GainRls", "RLS with a bounded gain. Bhotto and Antoniou, 2011."),
    "rmc": Baseline("rmc:CorrentropyRls", "Recursive maximum correntropy. The paper does not cite it."),
}
"""Every baseline, by the name that selects it on the command line."""
