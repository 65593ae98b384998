"""What every kind of test provides, and the one routine that runs any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.algebra.arrays import Array, Indices
from ...exceptions import Note, warn
from ..questions.centred_fit import CentredFit
from ..questions.estimand import Estimand
from ..questions.fit import Fit
from ..questions.hypotheses import Hypothesis
from .corrections import check_correction, corrected

# No discovery at the usual false discovery rates has a larger p-value.
PROMISING = 0.1
# A unit drives an estimate if it alone accounts for this share of its distance from the null.
DRIVING_SHARE = 0.5


@dataclass(frozen=True)
class Method:
    """How tables and figures speak of a test. ``settings`` must match for slices to combine.

    Estimates are of the ``typical`` sample, or else of the mean. ``basis`` replaces "relative to"
    the constraint. The intervals are Wald's unless ``inverted``, and absent if ``alpha`` is None.
    """

    name: str
    title: str
    # The heading of the statistic, or None if a reader can make nothing of it.
    statistic: str | None
    # Sentences for a methods section, after the one that cites the paper.
    account: str = ""
    notes: list[Note] = field(default_factory=list)
    # Why the test is never to be trusted, if that is so.
    warning: Note | None = None
    facts: dict[str, str] = field(default_factory=dict)
    settings: tuple[object, ...] = ()
    # Notes that depend on the q-values, and so on which taxa are corrected together.
    limits: Callable[[pd.DataFrame, str | None], list[Note]] | None = None
    typical: bool = False
    basis: str | None = None
    inverted: bool = False
    # Whether Wald intervals rest on the jackknife.
    jackknifed: bool = False
    alpha: float | None = 0.05
    # Whether p-values come from a sample of the labellings, so that the least is only a bound.
    sampled: bool = False
    # The works that the account cites, beside the paper.
    references: tuple[str, ...] = ()
    # The least p-value that the design could hand to the correction.
    least_pvalue: float = 0.0

    @property
    def quantity(self) -> str:
        """What changes."""
        return "typical abundance" if self.typical else "mean true abundance"

    @property
    def fold_change(self) -> str:
        """What an estimate is, in a heading."""
        return "typical fold change" if self.typical else "fold change in mean"

    @property
    def level(self) -> str:
        """That of the intervals."""
        return f"{100 - 100 * (self.alpha or 0):g}%"

    @property
    def interval(self) -> str:
        """What the intervals are called."""
        if self.inverted:
            return f"{self.level} interval"
        return f"{self.level} {'jackknife' if self.jackknifed else 'Wald'} interval"

    @property
    def intervals_hold(self) -> bool:
        """Whether the intervals cover as often as they claim to, on real tables."""
        return self.inverted or self.jackknifed

    @property
    def ends(self) -> tuple[str, str]:
        """The headings of an interval's ends."""
        tail = 50 * (self.alpha or 0)
        return f"{tail:g}%", f"{100 - tail:g}%"


@dataclass(frozen=True)
class Plan:
    """What a test will estimate for one hypothesis, and what makes it doubtful for every taxon."""

    estimand: Estimand
    cautions: list[Note]


@dataclass(frozen=True, kw_only=True)
class Test(ABC):
    """A kind of test with its options. It keeps no state: plans and outcomes are values."""

    method: ClassVar[Method]
    n_jobs: int | None = None
    progress: bool | None = None

    def method_for(self, fit: Fit) -> Method:
        """Return how outputs speak of the test of this fit, before it is run."""
        return self.method

    @abstractmethod
    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested and how, or refuse a hypothesis that this test cannot take."""

    @abstractmethod
    def run(self, plans: list[Any], taxa: Indices) -> tuple[list["Tested"], Method]:
        """Return a table for each plan, with the q-values blank, and the test as it was run."""


class Tested(NamedTuple):
    """One hypothesis's table.

    A test with its own estimates gives its log ``depths`` (n,), and for each taxon that one unit
    drives, a sample of that unit. A relabelled test gives its `Community`, and the ratio of
    depths if it thinned them.
    """

    table: pd.DataFrame
    depths: Array | None = None
    drivers: dict[Hashable, int] | None = None
    community: Any = None
    thinned_from: float | None = None


class Outcome(NamedTuple):
    """A table of tests, with all that is needed to describe it."""

    centred: CentredFit
    table: pd.DataFrame
    plans: list[Plan]
    tested: list[Tested]
    method: Method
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
    tested, method = test.run(plans, positions)
    tables, labels = [each.table for each in tested], [each.label for each in listed]
    table = pd.concat(tables, keys=labels, names=[level]) if listed is hypotheses else tables[0]
    if method.limits is not None:
        for note in method.limits(table.assign(qvalue=corrected(table, correction)), correction):
            warn(note.text)
    return Outcome(
        centred=centred,
        table=table,
        plans=plans,
        tested=tested,
        method=method,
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
    """Sort by p-value. Where labellings leave ties, the margin decides, and then the statistic."""
    keys = [-table["statistic" if "statistic" in table else "z"].abs().to_numpy()]
    keys += [-table["margin"].to_numpy()] if "margin" in table else []
    keys += [table["pvalue"].to_numpy()]
    # The pool can rank the taxa otherwise than their own p-values do.
    keys += [table["qvalue"].to_numpy()] if "pooled_pvalue" in table else []
    return table.iloc[np.lexsort(keys)]


def at_least_pvalue(table: pd.DataFrame) -> pd.Series:
    """Say which rows have no labelling beyond their statistic."""
    if "permutations" not in table:
        return pd.Series(False, table.index)
    return labellings_beyond(table) < 5e-7


def labellings_beyond(table: pd.DataFrame) -> pd.Series:
    """Count the labellings beyond each row's statistic, or give NaN where none was drawn."""
    drawn, sides = table["permutations"], np.where(table["df"] == 1, 2, 1)
    return (table["pvalue"] * (drawn + 1) / sides - 1).where(drawn > 0)
