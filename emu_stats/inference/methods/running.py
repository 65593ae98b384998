"""What every kind of test provides, and the one routine that runs any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.algebra.arrays import Array, Indices
from ...exceptions import Note, warn
from ..questions.centred_fit import CentredFit
from ..questions.estimand import Estimand
from ..questions.hypotheses import Hypothesis
from .corrections import check_correction, qvalues


@dataclass(frozen=True)
class Method:
    """How tables and figures speak of a test. ``settings`` must match for slices to combine.

    Estimates are of the ``typical`` sample, or else of the mean. ``basis`` replaces "relative to"
    the constraint. The intervals are Wald's unless ``inverted``, and absent if ``alpha`` is None.
    """

    name: str
    title: str
    statistic: str
    # Sentences for a methods section, after the one that cites the paper.
    account: str = ""
    notes: list[Note] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    settings: tuple[object, ...] = ()
    # Notes that depend on the q-values, and so on which taxa are corrected together.
    limits: Callable[[pd.DataFrame, str | None], list[Note]] | None = None
    typical: bool = False
    basis: str | None = None
    inverted: bool = False
    alpha: float | None = 0.05

    @property
    def quantity(self) -> str:
        """What changes."""
        return f"{'typical' if self.typical else 'mean'} true abundance"

    @property
    def intervals(self) -> str:
        """The level and the kind of the intervals."""
        level = f"{100 - 100 * (self.alpha or 0):g}%"
        return f"{level} interval" if self.inverted else f"{level} Wald interval"


@dataclass(frozen=True)
class Plan:
    """What a test will estimate for one hypothesis, and what makes it doubtful for every taxon."""

    estimand: Estimand
    cautions: list[Note]


@dataclass(frozen=True)
class Test(ABC):
    """A kind of test with its options. It keeps no state: plans and outcomes are values."""

    method: ClassVar[Method]
    n_jobs: int | None = None
    progress: bool | None = None

    @abstractmethod
    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested and how, or refuse a hypothesis that this test cannot take."""

    @abstractmethod
    def run(self, plans: list[Any], taxa: Indices) -> tuple[list["Tested"], Method]:
        """Return a table for each plan, with the q-values blank, and the test as it was run."""


class Tested(NamedTuple):
    """One hypothesis's table. A test that has its own log ``depths`` (n,) gives those too."""

    table: pd.DataFrame
    depths: Array | None = None


class Outcome(NamedTuple):
    """A table of tests, with all that is needed to describe it."""

    centred: CentredFit
    table: pd.DataFrame
    plans: list[Plan]
    tested: list[Tested]
    method: Method
    correction: str | None


def run_tests(
    centred: CentredFit, test: Test, hypotheses: Hypothesis | list[Hypothesis], taxa: Any,
    correction: str | None, level: str = "comparison",
) -> Outcome:  # fmt: skip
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
        corrected = table.assign(qvalue=qvalues(table["pvalue"].to_numpy(), correction))
        for note in method.limits(corrected, correction):
            warn(note.text)
    return Outcome(centred, table, plans, tested, method, correction)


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
    """Sort by p-value, and by the statistic where permutations leave ties."""
    size = table["statistic" if "statistic" in table else "z"].abs().to_numpy()
    return table.iloc[np.lexsort([-size, table["pvalue"].to_numpy()])]
