"""Methods in plain NumPy, written as a user's own would be. They run only when they are named."""

from typing import NamedTuple


class Baseline(NamedTuple):
    place: str
    """MODULE:CLASS, within this package."""
    summary: str


BASELINES = {
    "algorithm-1": Baseline("algorithm_1:Algorithm1", "The paper's Algorithm 1, line by line, to read and copy."),
    "rlm": Baseline("rlm:HampelRlm", "Recursive least M-estimate, with Hampel's weights. Zou, Chan and Ng, 2000."),
    "rlm-huber": Baseline("rlm:HuberRlm", "The same, with the modified Huber function. Chan and Zou, 2004."),
    "rrls-ball": Baseline("rrls_ball:BallRls", "RLS with steps of bounded length. Rey Vega and co-authors, 2009."),
    "rrls-gain": Baseline("rrls_gain:GainRls", "RLS with a bounded gain. Bhotto and Antoniou, 2011."),
    "rmc": Baseline("rmc:CorrentropyRls", "Recursive maximum correntropy. The paper does not cite it."),
}
