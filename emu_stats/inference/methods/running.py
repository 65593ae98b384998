"""What every kind of test provides, and the one routine that runs any of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.algebra.arrays import Array, Indices
from ...exceptions import Note, warn
from ..questions.centred_fit import CentredFit
from ..questions.estimand import Estimand
from ..questions.hypotheses import Hypothesis
from .corrections import check_correction
from .records import Finding, Kind, Procedure

# No discovery at the usual false discovery rates has a larger p-value.
PROMISING = 0.1
# A unit drives an estimate if it alone accounts for this share of its distance from the null.
DRIVING_SHARE = 0.5


@dataclass(frozen=True)
class Plan:
    """What a test will estimate for one hypothesis, and what makes it doubtful for every taxon."""

    estimand: Estimand
    cautions: list[Note]


class Tested(NamedTuple):
    """One hypothesis's table, with what the test found on the way.

    A test with its own estimates gives its log ``depths`` (n,), and for each taxon that one unit
    drives, a sample of that unit. A permutation-based test gives its `Community`.
    """

    table: pd.DataFrame
    findings: tuple[Finding, ...] = ()
    depths: Array | None = None
    drivers: dict[Hashable, int] | None = None
    community: Any = None


@dataclass(frozen=True, kw_only=True)
class Test(ABC):
    """A kind of test with its options. It keeps no state: plans and outcomes are values."""

    kind: ClassVar[Kind]

    n_jobs: int | None = None
    progress: bool | None = None

    @abstractmethod
    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested and how, or refuse a hypothesis that this test cannot take."""

    @abstractmethod
    def run(self, plans: list[Any], taxa: Indices) -> list[Tested]:
        """Return a table for each plan, with the q-values blank."""

    def procedure(self, plan: Any) -> Procedure:
        """Record the test's options, with no findings yet."""
        return Procedure(self.kind)


class Outcome(NamedTuple):
    """A table of tests, with all that is needed to describe it."""

    centred: CentredFit
    table: pd.DataFrame
    plans: list[Plan]
    tested: list[Tested]
    procedure: Procedure
    correction: str | None


def run_tests(
    centred: CentredFit,
    test: Test,
    hypotheses: Hypothesis | list[Hypothesis],
    taxa: Any,
    correction: str | None,
    level: str = "comparison",
) -> Outcome:
    """Test one hypothesis, or a list of them in a table indexed by ``level`` too."""
    check_correction(correction)
    positions = centred.study.find_taxa(taxa)
    listed = hypotheses if isinstance(hypotheses, list) else [hypotheses]
    plans = [test.plan(centred, hypothesis) for hypothesis in listed]
    give_cautions(plans)
    tested = test.run(plans, positions)
    tables, labels = [each.table for each in tested], [each.label for each in listed]
    return Outcome(
        centred=centred,
        table=pd.concat(tables, keys=labels, names=[level]) if listed is hypotheses else tables[0],
        plans=plans,
        tested=tested,
        procedure=test.procedure(plans[0]).adding(k for each in tested for k in each.findings),
        correction=correction,
    )


def cautions_of(plans: list[Plan]) -> list[Note]:
    """List each doubt once."""
    return list(dict.fromkeys(note for plan in plans for note in plan.cautions))


def give_cautions(plans: list[Plan]) -> None:
    """Warn of each doubt, before the work starts."""
    if not plans[0].estimand.fit.estimate.converged:
        warn("The fit did not converge, so do not rely on its tests.", ConvergenceWarning)
    for caution in cautions_of(plans):
        warn(caution.text)


def strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by p-value. Among ties the margin decides, if there is one, and then the statistic."""
    # The last key counts most.
    keys = [-table["statistic" if "statistic" in table else "z"].abs().to_numpy()]
    if "margin" in table:
        keys.append(-table["margin"].to_numpy())
    keys.append(table["pvalue"].to_numpy())
    # The pool can rank the taxa otherwise than their own p-values do.
    if "pooled_pvalue" in table:
        keys.append(table["qvalue"].to_numpy())
    return table.iloc[np.lexsort(keys)]


def at_least_pvalue(table: pd.DataFrame) -> pd.Series:
    """Say which rows have no permutation beyond their statistic."""
    if "permutations" not in table:
        return pd.Series(False, table.index)
    return permutations_beyond(table) < 5e-7


def is_extrapolated(table: pd.DataFrame) -> pd.Series:
    """Say which rows have a p-value beyond the permutations."""
    if "extrapolated" not in table:
        return pd.Series(False, table.index)
    return table["extrapolated"].eq(True)


def permutations_beyond(table: pd.DataFrame) -> pd.Series:
    """Count the permutations beyond each row's statistic, or give NaN if none gave its p-value."""
    drawn, sides = table["permutations"], np.where(table["df"] == 1, 2, 1)
    return (table["pvalue"] * (drawn + 1) / sides - 1).where((drawn > 0) & ~is_extrapolated(table))
