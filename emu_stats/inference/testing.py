"""What every kind of test provides, and the one routine that runs any of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..core.algebra.arrays import Indices
from ..exceptions import Note, warn
from .analysis import Analysis
from .corrections import check_correction
from .details import Details
from .estimand import Estimand
from .hypotheses import Hypothesis


@dataclass(frozen=True)
class Method:
    """How tables and figures speak of a test. ``settings`` must match for slices to combine."""

    name: str
    title: str
    statistic: str
    # Sentences for a methods section, after the one that cites the paper.
    account: str
    notes: list[Note] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    settings: tuple[object, ...] = ()
    # Notes that depend on the q-values, and so on which taxa are corrected together.
    remarks: Callable[[pd.DataFrame, str | None], list[Note]] | None = None


class Test(Protocol):
    """A kind of test with its options. `wald`, `score` and `permutation` each define one."""

    def estimand(self, analysis: Analysis, hypothesis: Hypothesis) -> Estimand:
        """Return what is tested, or refuse a hypothesis that this test cannot take."""

    def cautions(self, estimand: Estimand) -> list[Note]:
        """List what makes the test doubtful for every taxon."""

    def table(self, estimand: Estimand, taxa: Indices) -> pd.DataFrame:
        """Test the listed taxa, leaving the q-values blank."""

    def review(self, table: pd.DataFrame, correction: str | None) -> None:
        """Warn of what the finished table shows."""

    def method(self, estimands: list[Estimand]) -> Method:
        """Describe the test as it was run."""


class Outcome(NamedTuple):
    """A table of tests, with all that is needed to describe it."""

    table: pd.DataFrame
    estimands: list[Estimand]
    method: Method
    cautions: list[Note]
    correction: str | None
    details: list[Details]


def run_tests(
    analysis: Analysis,
    test: Test,
    hypotheses: Hypothesis | list[Hypothesis],
    taxa: Any,
    correction: str | None,
    level: str = "comparison",
) -> Outcome:
    """Test one hypothesis, or a list of them in a table indexed by ``level`` too."""
    check_correction(correction)
    positions = analysis.study.find_taxa(taxa)
    listed = hypotheses if isinstance(hypotheses, list) else [hypotheses]
    estimands = [test.estimand(analysis, hypothesis) for hypothesis in listed]
    cautions = give_cautions(test, estimands)
    tables = {each.hypothesis.label: test.table(each, positions) for each in estimands}
    details = [Details(analysis, each, tables[each.hypothesis.label]) for each in estimands]
    table = pd.concat(tables, names=[level]) if listed is hypotheses else tables.popitem()[1]
    test.review(table, correction)
    return Outcome(table, estimands, test.method(estimands), cautions, correction, details)


def give_cautions(test: Test, estimands: list[Estimand]) -> list[Note]:
    """Warn once of each doubt, before the work starts, and return them."""
    if not estimands[0].fit.estimate.converged:
        warn("The fit did not converge, so do not rely on its tests.", ConvergenceWarning)
    cautions = list(dict.fromkeys(note for each in estimands for note in test.cautions(each)))
    for caution in cautions:
        warn(str(caution))
    return cautions
