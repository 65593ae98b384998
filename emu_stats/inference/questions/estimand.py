"""One hypothesis on one fit: the centred estimates, their errors and their flags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ...core.algebra.arrays import Array, Indices, Mask
from ...core.algebra.centring import Centring, SeparableCentring
from ...exceptions import InputError
from .compared_samples import ComparedSamples
from .constraints import Constraint, Reference, reference_of
from .fit import Fit
from .hypotheses import Hypothesis

NO_PVALUE = ("zero_comparison", "reference", "not_converged", "no_variance")
# The data favour no value over another, so the p-value is 1, and there is no estimate.
UNDETERMINED = "undetermined"


def normal_quantile(alpha: float) -> float:
    """Return the half-width of a Wald interval, in standard errors."""
    return float(-special.ndtri(alpha / 2))


@dataclass(frozen=True, eq=False)
class Estimand:
    """The contrasts of a hypothesis, with the constraint and the centring of each."""

    fit: Fit
    hypothesis: Hypothesis
    constraints: list[Constraint]
    centrings: list[Centring]

    @property
    def df(self) -> int:
        """The number of contrasts."""
        return len(self.hypothesis.A)

    @property
    def reference(self) -> str:
        """What completes the phrase 'relative to ...'."""
        study = self.fit.study
        named = [
            Reference(study.shown_names[study.find_taxa([c.taxon])[0]])
            if isinstance(c, Reference) and study.names
            else c
            for c in self.constraints
        ]
        return " and ".join(dict.fromkeys(map(reference_of, named)))

    @cached_property
    def robust(self) -> "Estimand":
        """The same with robust errors, whatever covariance the fit reports."""
        return self if self.fit.robust else replace(self, fit=replace(self.fit, cov_type="robust"))

    @cached_property
    def rows(self) -> Array:
        """The contrasts (q, J), before centring."""
        return self.hypothesis.A @ self.fit.estimate.B

    @cached_property
    def estimates(self) -> Array:
        """The centred contrasts (q, J)."""
        return np.array([b - g.centre(b) for g, b in zip(self.centrings, self.rows, strict=True)])

    @cached_property
    def gradients(self) -> Array:
        """The gradients (q, J) of the centres."""
        return np.array([g.gradient(b) for g, b in zip(self.centrings, self.rows, strict=True)])

    @cached_property
    def compared(self) -> ComparedSamples:
        """The groups of samples that are compared."""
        return ComparedSamples(self.fit.study.design, self.hypothesis.A)

    @cached_property
    def absences(self) -> np.ndarray:
        """Each taxon's flag for being absent from a side of the comparison."""
        flags = self.compared.flags(self.fit.present)
        flags[self.fit.estimate.diverging & (flags == "")] = "separated"
        return flags

    @cached_property
    def is_reference(self) -> Mask:
        """Which taxon, if any, the constraint fixes at 0."""
        fixed = np.abs(self.gradients - 1) < 1e-9
        for row, g in zip(fixed, self.centrings, strict=True):
            # A smoothed median can rest almost wholly on one taxon without being fixed to it.
            row &= not isinstance(g, SeparableCentring) or np.isinf(g.gamma)
        return (fixed & (np.abs(self.estimates) < 1e-9)).sum(axis=0) > 0

    @property
    def flags(self) -> np.ndarray:
        """Each taxon's flag, before any test is run."""
        return np.where(self.is_reference, "reference", self.absences).astype(object)

    @cached_property
    def covariances(self) -> Array:
        """Each taxon's covariance of the contrasts, as (J, q, q)."""
        sandwich = self.fit.sandwich
        covariance = sandwich.by_taxon if self.df == 1 else sandwich.floored
        return covariance(self.hypothesis.A, self.gradients)

    @cached_property
    def se(self) -> Array:
        """The standard errors (J,) of a single contrast."""
        return np.where(self.is_reference, 0, np.sqrt(np.maximum(self.covariances[:, 0, 0], 0)))

    def columns(self, alpha: float = 0.05, estimated: bool = True) -> dict[str, np.ndarray]:
        """Return the columns that every table of tests has, with the test's own left blank."""
        blank = np.full(len(self.is_reference), np.nan)
        estimate, se = (
            (self.estimates[0], self.se) if self.df == 1 and estimated else (blank, blank)
        )
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - normal_quantile(alpha) * se,
            "upper": estimate + normal_quantile(alpha) * se,
            "statistic": blank,
            "df": np.full(len(blank), self.df),
            "pvalue": blank,
            "qvalue": blank,
            "prevalence": self.fit.study.prevalence,
            "flag": self.flags,
        }

    def table(self, taxa: Indices, estimated: bool = True, **found: np.ndarray) -> pd.DataFrame:
        """Return the table of the listed taxa, with what a test found for them.

        Unless ``estimated``, the paper's estimates are left blank, which saves their covariance.
        """
        columns = {name: values[taxa] for name, values in self.columns(estimated=estimated).items()}
        return pd.DataFrame(columns | found, index=self.fit.study.taxa[taxa].rename("taxon"))

    def chi_squared_pvalues(self, statistic: Array, flags: np.ndarray) -> Array:
        """Refer statistics to chi-squared, except where a flag forbids it."""
        return np.where(np.isin(flags, NO_PVALUE), np.nan, special.chdtrc(self.df, statistic))

    def require_enough_units(self) -> None:
        """Refuse a test whose robust covariance cannot have full rank."""
        if (units := self.fit.study.units) <= self.df:
            raise InputError(
                f"A joint test of {self.df} coefficients needs at least {self.df + 1} clusters, "
                f"and there are {units}: with fewer, their robust covariance is singular. "
                "Test single contrasts instead."
            )
