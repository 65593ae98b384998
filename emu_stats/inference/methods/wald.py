"""The Wald test: quick, and too liberal on sparse tables."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.algebra.arrays import Indices
from ...exceptions import Advice, Note, count_of
from ..questions.centred_fit import CentredFit
from ..questions.estimand import NO_PVALUE, Estimand
from ..questions.hypotheses import Hypothesis
from .cautions import chi_squared_cautions
from .running import Method, Plan, Test, Tested

# With fewer samples or clusters, it rejects a true null in a quarter or more of studies.
FEW_UNITS = 10
# A variance below this share of the Poisson one is rounding error.
NEGLIGIBLE_VARIANCE = 1e-14
WALD_NOTE = Note(
    "The p-values are Wald's, which are too small in small samples, and for rare taxa in large "
    "ones.",
    Advice(
        "Report results.shift_test(...), permutation_test or score_test instead.",
        "Report another --method instead.",
    ),
)


@dataclass(frozen=True, kw_only=True)
class WaldTest(Test):
    """A `Test` that needs no workers."""

    method = Method("Wald test", "Wald tests", "chi2", warning=WALD_NOTE)

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> Plan:
        """Decide what is tested."""
        estimand = centred.estimand(hypothesis)
        if centred.fit.robust:
            estimand.require_enough_units()
        return Plan(estimand, wald_cautions(estimand))

    def run(self, plans: list[Plan], taxa: Indices) -> tuple[list[Tested], Method]:
        """Test the listed taxa."""
        tables = [
            each.table(taxa, True, **{k: v[taxa] for k, v in wald_columns(each).items()})
            for each in (plan.estimand for plan in plans)
        ]
        kind = "robust Wald test" if plans[0].estimand.fit.robust else "model-based Wald test"
        account = f"Each taxon was tested with the {kind}, referred to a chi-squared distribution."
        return list(map(Tested, tables)), replace(self.method, account=account)


def wald_cautions(estimand: Estimand) -> list[Note]:
    """List what makes the test doubtful for every taxon."""
    study = estimand.fit.study
    few = Note(
        f"With only {count_of(study.units, study.unit_name)}, Wald p-values are far too small "
        "and Wald intervals far too narrow.",
        Advice(
            "Use shift_test or permutation_test, or score_test and score_conf_int.",
            "Use another --method.",
        ),
    )
    return [few] * (study.units < FEW_UNITS) + chi_squared_cautions(estimand)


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
    flags[~usable & ~np.isin(flags, NO_PVALUE)] = "no_variance"
    pvalues = estimand.chi_squared_pvalues(statistic, flags)
    return estimand.columns(alpha) | {"statistic": statistic, "pvalue": pvalues, "flag": flags}
