"""The table of methods. Each is one way to screen a residual and one way to update the system."""

from dataclasses import dataclass
from typing import Literal

from ..errors import unknown


@dataclass(frozen=True)
class Method:
    name: str
    penalty: Literal["none", "l1", "mcp", "mixture"]
    solver: str | None
    """The module of `kernels.outliers.solvers` that solves the outlier step."""
    update: Literal["rls", "ho-rls"]
    summary: str
    advice: str
    autoregressive: bool = False

    @property
    def robust(self) -> bool:
        return self.penalty != "none"

    @property
    def automatic(self) -> bool:
        return self.penalty == "mixture"

    @property
    def hierarchical(self) -> bool:
        return self.update == "ho-rls"


_TABLE = (
    Method("rls", "none", None, "rls", "none", "Clean data. Exact least squares, and the fastest."),
    Method("or-rls-admm", "l1", "admm", "rls", "l1, ADMM", "The paper's baseline."),
    Method(
        "or-rls-cd-l1",
        "l1",
        "coordinate",
        "rls",
        "l1, coordinate descent",
        "The answer of or-rls-admm, by another solver.",
    ),
    Method("or-rls-mcp", "mcp", "gist", "rls", "MCP, GIST", "Less bias than l1 on a fixed system."),
    Method("or-rls-cd-mcp", "mcp", "coordinate", "rls", "MCP, coordinate descent", "The answer of or-rls-mcp, sooner."),
    Method("or-ho-rls-admm", "l1", "admm", "ho-rls", "l1, ADMM", "You know something of the system: see --prior."),
    Method("or-ho-rls-gist", "mcp", "gist", "ho-rls", "MCP, GIST", "A prior, with less bias than l1."),
    Method("or-ho-rls-fmhsdm", "l1", "fmhsdm", "ho-rls", "l1, FMHSDM", "The paper's main method."),
    Method("or-rls-auto", "mixture", None, "rls", "learnt mixture", "The default. It has no threshold to set."),
    Method(
        "or-rls-auto-ar",
        "mixture",
        None,
        "rls",
        "learnt mixture",
        "The most accurate system when the noise is correlated in time.",
        autoregressive=True,
    ),
)

METHODS = {method.name: method for method in _TABLE}
PAPER_METHODS = tuple(method.name for method in _TABLE if not method.automatic)
DEFAULT_METHOD = "or-rls-auto"


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise unknown("method", str(name), METHODS)
    return METHODS[name]
