"""The Wald test. It holds on real tables with the jackknife's covariance, and not the paper's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.algebra.arrays import Indices
from ...exceptions import Note, count_of
from ..questions.centred_fit import CentredFit
from ..questions.estimand import NO_PVALUE, Estimand
from ..questions.hypotheses import Hypothesis
from .cautions import USE_JACKKNIFE, chi_squared_cautions, jackknife_cautions
from .running import Plan, Test, Tested

# With fewer samples or clusters, it rejects a true null in a quarter or more of studies.
FEW_UNITS = 10
# A variance below this share of the Poisson one is rounding error.
NEGLIGIBLE_VARIANCE = 1e-14


@dataclass(frozen=True, kw_only=True)
class WaldTest(Test):
    """A `Test` that needs no workers."""

    kind = "wald"

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested."""
        estimand = centred.estimand(hypothesis)
        if centred.fit.robust:
            estimand.require_enough_units()
        return Plan(estimand, wald_cautions(estimand))

    def run(self, plans: list[Plan], taxa: Indices) -> list[Tested]:
        """Test the listed taxa."""
        tables = [
            each.table(taxa, True, **{k: v[taxa] for k, v in wald_columns(each).items()})
            for each in (plan.estimand for plan in plans)
        ]
        return [Tested(table) for table in tables]


def wald_cautions(estimand: Estimand) -> list[Note]:
    """List what makes the test doubtful for every taxon."""
    if estimand.fit.jackknifed:
        return jackknife_cautions(estimand)
    study, notes = estimand.fit.study, chi_squared_cautions(estimand)
    if study.units < FEW_UNITS:
        finding = (
            f"With only {count_of(study.units, study.unit_name)}, Wald p-values are far too small "
            "and Wald intervals far too narrow."
        )
        notes.insert(0, Note(finding, USE_JACKKNIFE))
    return notes


def wald_columns(estimand: Estimand, alpha: float = 0.05) -> dict[str, np.ndarray]:
    """Return the columns of a Wald test of every taxon."""
    fit, hypothesis = estimand.fit, estimand.hypothesis
    # The Poisson variance in a design without weights, to tell rounding error from a variance.
    unit = np.linalg.qr(fit.study.design.matrix).R
    scale = np.linalg.norm(np.linalg.solve(unit.T, hypothesis.A.T), axis=0)
    values, vectors = np.linalg.eigh(np.nan_to_num(estimand.covariances) / scale / scale[:, None])
    usable = values[:, 0] * fit.estimate.Ya.mean(axis=0) > NEGLIGIBLE_VARIANCE
    usable &= (values[:, 0] > NEGLIGIBLE_VARIANCE * values[:, -1]) & ~estimand.is_reference
    along = np.einsum("jab,ja->jb", vectors, (estimand.estimates.T - hypothesis.value) / scale)
    statistic = (along**2 / np.where(usable[:, None], values, np.nan)).sum(axis=1)
    flags = estimand.flags
    if fit.jackknifed and estimand.essential_units:
        flags[~np.isin(flags, NO_PVALUE)] = "unreplicated"
    flags[~usable & ~np.isin(flags, NO_PVALUE)] = "no_variance"
    columns = estimand.columns(alpha) | {"flag": flags}
    if not fit.jackknifed:
        pvalues = estimand.chi_squared_pvalues(statistic, flags)
        return columns | {"statistic": statistic, "pvalue": pvalues}
    # Hotelling's T-squared as an F ratio, which for one contrast is the square of t.
    q, df = estimand.df, estimand.df_denom
    ratio = statistic / q * df / (df + q - 1)
    pvalues = np.where(np.isin(flags, NO_PVALUE), np.nan, special.fdtrc(q, df, ratio))
    return columns | {"statistic": ratio, "pvalue": pvalues, "df_denom": df}
