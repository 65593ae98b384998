"""The paper's robust score test, and the intervals that invert it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.algebra.arrays import Indices
from ...core.score.interval import score_interval
from ...core.score.null_problem import NullProblem
from ...core.score.statistic import NULL_SOLVERS, ScoreTester, largest_statistic
from ...exceptions import Note, count_of, examples, require_choice, warn
from ...runtime.workers import run_all
from ..questions.centred_fit import CentredFit
from ..questions.constraints import StoredCustom
from ..questions.estimand import NO_PVALUE, Estimand, normal_quantile
from ..questions.hypotheses import Hypothesis
from .cautions import chi_squared_cautions, essential_unit, run_checks
from .records import LeastPValue
from .running import Plan, Test, Tested, give_cautions

# With fewer samples or clusters, the statistic can barely pass its critical value.
FEW_UNITS = 5


@dataclass(frozen=True, kw_only=True)
class ScoreTest(Test):
    """A `Test` that refits the model under the null of each taxon."""

    kind = "score"

    solver: str = "newton"

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested."""
        require_choice("solver", self.solver, NULL_SOLVERS)
        estimand = centred.estimand(hypothesis)
        estimand.require_enough_units()
        doubts = _cautions(estimand)
        if estimand.df == 1:
            doubts += run_checks(estimand, essential_unit)
        return Plan(estimand, doubts)

    def run(self, plans: list[Plan], taxa: Indices) -> list[Tested]:
        """Test the listed taxa, and warn of failed null fits."""
        tables = [self._table(plan.estimand, taxa) for plan in plans]
        failed = pd.concat(tables).query("not converged").index.unique()
        _warn_of_failures(failed, "the p-value is NaN and the flag is 'not_converged'")
        return [
            Tested(table, (LeastPValue(_least_pvalue(plan.estimand)),))
            for table, plan in zip(tables, plans, strict=True)
        ]

    def _table(self, estimand: Estimand, taxa: Indices) -> pd.DataFrame:
        tested = ~estimand.is_reference[taxa]
        scores = np.tile([np.nan, 0.0], (len(taxa), 1))
        test = partial(self._tester(estimand).test, value=estimand.hypothesis.value)
        found = run_all(test, taxa[tested].tolist(), self.n_jobs, self.progress, "Score tests")
        scores[tested] = np.reshape(found, (-1, 2))
        converged = ~np.isnan(scores[:, 1])
        flags = np.where(converged, estimand.flags[taxa], "not_converged").astype(object)
        return estimand.table(
            taxa,
            statistic=scores[:, 0],
            pvalue=estimand.chi_squared_pvalues(scores[:, 0], flags),
            flag=flags,
            converged=converged,
            loglike_drop=scores[:, 1],
        )

    def intervals(self, estimand: Estimand, taxa: Indices, alpha: float) -> pd.DataFrame:
        """Invert the test of a single contrast."""
        give_cautions([Plan(estimand, _cautions(estimand))])
        flags, labels = estimand.flags[taxa], estimand.fit.study.taxa[taxa].rename("taxon")
        ends = np.zeros((len(taxa), 2))
        ends[flags == "zero_comparison"] = -np.inf, np.inf
        tested = ~np.isin(flags, NO_PVALUE)
        invert = partial(score_interval, self._tester(estimand), normal_quantile(alpha) ** 2)
        steps = estimand.robust.se if estimand.fit.jackknifed else estimand.se
        starts = [(j, estimand.estimates[0, j], steps[j]) for j in taxa[tested].tolist()]
        found = run_all(invert, starts, self.n_jobs, self.progress, "Score intervals")
        ends[tested] = np.reshape(found, (-1, 2))
        _warn_of_failures(labels[np.isnan(ends).any(axis=1)], "an end of the interval is NaN")
        return pd.DataFrame(ends, index=labels, columns=["lower", "upper"])

    def _tester(self, estimand: Estimand) -> ScoreTester:
        if any(isinstance(constraint, StoredCustom) for constraint in estimand.constraints):
            raise StoredCustom.refusal()
        study, found = estimand.fit.study, estimand.fit.estimate
        A, X = estimand.hypothesis.A, study.design.matrix
        with np.errstate(all="ignore"):
            problem = NullProblem(
                design=X,
                Ya=found.Ya,
                B=found.B,
                A=A,
                centrings=estimand.centrings,
                clusters=study.clusters,
            )
        return ScoreTester(problem, self.solver)


def _cautions(estimand: Estimand) -> list[Note]:
    return _few_units(estimand) + chi_squared_cautions(estimand)


def _least_pvalue(estimand: Estimand) -> float:
    return float(special.chdtrc(estimand.df, largest_statistic(estimand.fit.study.units)))


def _few_units(estimand: Estimand) -> list[Note]:
    study = estimand.fit.study
    units = count_of(study.units, study.unit_name)
    floor = _least_pvalue(estimand)
    if floor >= 0.05:
        text = (
            f"no p-value can reach 0.05: the smallest possible is {floor:.2g}. A test that does "
            "not reject says nothing here."
        )
    elif study.units < FEW_UNITS:
        text = f"the p-values are rough. None can be below {floor:.2g}, and few can reach 0.05."
    else:
        return []
    return [Note(f"With only {units}, {text}")]


def _warn_of_failures(taxa: pd.Index, consequence: str) -> None:
    if len(taxa):
        warn(
            f"The null fit did not converge for {count_of(len(taxa), 'taxon')}, so "
            f"{consequence}: {examples(taxa)}.",
            ConvergenceWarning,
        )
