"""The Wald test: quick, and too liberal on sparse tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Indices
from ..exceptions import Note, count_of
from .analysis import Analysis
from .cautions import chi_squared_cautions
from .estimand import NO_PVALUE, Estimand
from .hypotheses import Hypothesis
from .testing import Method

# With fewer samples or clusters, it rejects a true null in a quarter or more of studies.
FEW_UNITS = 10
# A variance below this share of the Poisson one is rounding error.
NEGLIGIBLE_VARIANCE = 1e-14
WALD_NOTE = Note(
    "The p-values are Wald's, which are too small in small samples, and for rare taxa in large "
    "ones.",
    "Report results.permutation_test(...) or results.score_test(...) instead.",
)


@dataclass(frozen=True)
class WaldTest:
    """A `Test` without options."""

    def estimand(self, analysis: Analysis, hypothesis: Hypothesis) -> Estimand:
        """Return what is tested."""
        estimand = analysis.estimand(hypothesis)
        if analysis.fit.robust:
            estimand.require_enough_units()
        return estimand

    def cautions(self, estimand: Estimand) -> list[Note]:
        """List what makes the test doubtful for every taxon."""
        study = estimand.fit.study
        few = Note(
            f"With only {count_of(study.units, study.unit_name)}, Wald p-values are far too small "
            "and Wald intervals far too narrow.",
            "Use permutation_test, or score_test and score_conf_int.",
        )
        return [few] * (study.units < FEW_UNITS) + chi_squared_cautions(estimand)

    def table(self, estimand: Estimand, taxa: Indices) -> pd.DataFrame:
        """Test the listed taxa."""
        return estimand.table(taxa, **{k: v[taxa] for k, v in wald_columns(estimand).items()})

    def review(self, table: pd.DataFrame, correction: str | None) -> None:
        """Do nothing: a Wald test cannot fail."""

    def method(self, estimands: list[Estimand]) -> Method:
        """Describe the test."""
        kind = "robust Wald test" if estimands[0].fit.robust else "model-based Wald test"
        account = f"Each taxon was tested with the {kind}, referred to a chi-squared distribution."
        return Method("Wald test", "Wald tests", "chi2", account, [WALD_NOTE])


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
