"""This module holds the table of methods.

Each pairs an outlier step (which finds a row's outliers) with a recursive update of the system.

The names follow the paper: OR is outlier-robust, HO is hierarchical optimisation, and RLS is recursive least squares.
The outlier step's solvers are ADMM (the alternating direction method of multipliers), CD (coordinate descent),
GIST (general iterative shrinkage and thresholding) and FMHSDM (the Fejer-monotone hybrid steepest descent method).
"""

from dataclasses import dataclass
from typing import Literal

from ..errors import unknown


@dataclass(frozen=True)
class Method:
    """An algorithm that the user can choose: how it separates outliers from noise, and how it updates the system."""

    name: str
    """The name that `--method` and `Estimator` take."""
    penalty: Literal["none", "l1", "mcp", "mixture"]
    """How outliers are found: not at all, by an l1 or a minimax concave penalty (MCP), or by a learnt mixture model."""
    solver: str | None
    """The module of `kernels.outliers.solvers` that estimates a row's outliers, or None if the method needs none."""
    update: Literal["rls", "ho-rls"]
    """The update of the system: recursive least squares, or hierarchical-optimisation RLS, which can take a prior."""
    summary: str
    """How the method finds outliers, in a few words, as `orhorls methods` prints it."""
    advice: str
    """When to choose this method, as `orhorls methods` prints it."""
    autoregressive: bool = False
    """Whether the method also models the noise as autoregressive, and corrects the estimate for that."""

    @property
    def robust(self) -> bool:
        """Whether the method looks for outliers. Every method does, except plain RLS."""
        return self.penalty != "none"

    @property
    def automatic(self) -> bool:
        """Whether the method learns a mixture model of noise and outliers, and so has no threshold to set."""
        return self.penalty == "mixture"

    @property
    def hierarchical(self) -> bool:
        """Whether the system is updated by HO-RLS, the hierarchical-optimisation RLS of Slavakis and Banerjee."""
        return self.update == "ho-rls"


_TABLE = (
    Method(
        name="rls",
        penalty="none",
        solver=None,
        update="rls",
        summary="none",
        advice="Clean data. Exact least squares, and the fastest.",
    ),
    Method(
        name="or-rls-admm",
        penalty="l1",
        solver="admm",
        update="rls",
        summary="l1, ADMM",
        advice="The paper's baseline.",
    ),
    Method(
        name="or-rls-cd-l1",
        penalty="l1",
        solver="coordinate",
        update="rls",
        summary="l1, coordinate descent",
        advice="The answer of or-rls-admm, by another solver.",
    ),
    Method(
        name="or-rls-mcp",
        penalty="mcp",
        solver="gist",
        update="rls",
        summary="MCP, GIST",
        advice="Less bias than l1 on a fixed system.",
    ),
    Method(
        name="or-rls-cd-mcp",
        penalty="mcp",
        solver="coordinate",
        update="rls",
        summary="MCP, coordinate descent",
        advice="The answer of or-rls-mcp, sooner.",
    ),
    Method(
        name="or-ho-rls-admm",
        penalty="l1",
        solver="admm",
        update="ho-rls",
        summary="l1, ADMM",
        advice="You know something of the system: see --prior.",
    ),
    Method(
        name="or-ho-rls-gist",
        penalty="mcp",
        solver="gist",
        update="ho-rls",
        summary="MCP, GIST",
        advice="A prior, with less bias than l1.",
    ),
    Method(
        name="or-ho-rls-fmhsdm",
        penalty="l1",
        solver="fmhsdm",
        update="ho-rls",
        summary="l1, FMHSDM",
        advice="The paper's main method.",
    ),
    Method(
        name="or-rls-auto",
        penalty="mixture",
        solver=None,
        update="rls",
        summary="learnt mixture",
        advice="The default. It has no threshold to set.",
    ),
    Method(
        name="or-rls-auto-ar",
        penalty="mixture",
        solver=None,
        update="rls",
        summary="learnt mixture",
        advice="The most accurate system when the noise is correlated in time.",
        autoregressive=True,
    ),
)
"""Every method, in the order in which they are listed to the user."""

METHODS = {method.name: method for method in _TABLE}
"""Every method, by its name."""
PAPER_METHODS = tuple(method.name for method in _TABLE if not method.automatic)
"""The names of the methods that Slavakis and Banerjee compare: all but those that learn a mixture model of outliers."""
DEFAULT_METHOD = "or-rls-auto"
"""The name of the method that runs when the user names none."""


def find_method(name: str) -> Method:
    """Return the method called `name`. Raise InputError if there is no such method."""
    if name not in METHODS:
        raise unknown("method", str(name), METHODS)
    return METHODS[name]
