"""One hypothesis on one fit: the centred estimates, their errors and their flags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ...core.algebra.arrays import Array, Indices, Mask, chunks
from ...core.algebra.centring import Centring, SeparableCentring
from ...core.fit.jackknife import degrees_of_freedom, jackknife_covariances
from ...exceptions import InputError
from .compared_samples import ComparedSamples
from .constraints import Constraint, Reference, reference_of
from .fit import Fit
from .hypotheses import Hypothesis
from .imbalance import DepthGap, depth_gap, is_sparse, penalty_bias

NO_PVALUE = ("zero_comparison", "reference", "not_converged", "no_variance", "unreplicated")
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
        return self.reference_words(brief=False)

    def reference_words(self, brief: bool) -> str:
        """Name the reference, in full or in few words."""
        study = self.fit.study
        named = [
            Reference(study.shown_names[study.find_taxa([c.taxon])[0]])
            if isinstance(c, Reference) and study.names
            else c
            for c in self.constraints
        ]
        return " and ".join(dict.fromkeys(reference_of(each, brief) for each in named))

    @cached_property
    def robust(self) -> "Estimand":
        """The same with the paper's robust errors, whatever covariance the fit reports."""
        if self.fit.robust and not self.fit.jackknifed:
            return self
        return replace(self, fit=replace(self.fit, cov_type="robust"))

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
        if self.fit.jackknifed:
            return self._jackknife_errors[0]
        sandwich = self.fit.sandwich
        covariance = sandwich.by_taxon if self.df == 1 else sandwich.floored
        return covariance(self.hypothesis.A, self.gradients)

    @cached_property
    def se(self) -> Array:
        """The standard errors (J,) of a single contrast."""
        return np.where(self.is_reference, 0, np.sqrt(np.maximum(self.covariances[:, 0, 0], 0)))

    @property
    def df_denom(self) -> Array:
        """The degrees of freedom (J,) of each covariance. Only the jackknife's are finite."""
        if not self.fit.jackknifed:
            return np.full(len(self.is_reference), np.inf)
        return np.where(self.is_reference, np.nan, self._jackknife_errors[1])

    def half_widths(self, alpha: float) -> Array:
        """Return the half-widths (J,) of the Wald intervals of a single contrast."""
        if not self.fit.jackknifed:
            return normal_quantile(alpha) * self.se
        return np.where(self.is_reference, 0, -special.stdtrit(self.df_denom, alpha / 2) * self.se)

    @cached_property
    def essential_units(self) -> list[int]:
        """The units without which the contrasts cannot be estimated."""
        return self.fit.deletions.essential_units(self.hypothesis.A)

    def jackknife_moves(self) -> Array:
        """Return the estimates less those without each unit (m, q, J), or NaN if there are none."""
        moves = self.fit.jackknife.moves(
            self.hypothesis.A, self.rows, self.centrings, self.gradients
        )
        moves[self.essential_units] = np.nan
        return moves

    @cached_property
    def depth_gap(self) -> DepthGap | None:
        """A wide and plain gap in sequencing depth between the compared groups."""
        return depth_gap(self.fit.study, self.compared.groups())

    @cached_property
    def reference_bias(self) -> Array:
        """How far (q,) the penalty may have moved each centre, which no deletion can show.

        It adds half a read to each side, and for a rare taxon that favours the shallow one.
        """
        if self.depth_gap is None or not is_sparse(self.fit.present, self.compared.groups()):
            return np.zeros(self.df)
        centres = zip(self.centrings, self.rows, strict=True)
        return np.array([penalty_bias(self.fit.study, g, b) for g, b in centres])

    @cached_property
    def _jackknife_errors(self) -> tuple[Array, Array]:
        """The covariances (J, q, q) and their degrees of freedom (J,)."""
        study, (q, J) = self.fit.study, self.rows.shape
        if self.essential_units:
            return np.full((J, q, q), np.nan), np.full(J, np.nan)
        moves = self.jackknife_moves()
        poisson = self.fit.jackknife.poisson_covariances(self.hypothesis.A, self.gradients)
        covariances = jackknife_covariances(moves, poisson, self.reference_bias)
        compared, sides = self.compared.samples, self.compared.sides()
        # All the taxa at once would take four more copies of the counts.
        df = [
            degrees_of_freedom(moves[:, :, k], study.counts[:, k], study.unit_of, compared, sides)
            for k in chunks(J, 4 * len(compared))
        ]
        return covariances, np.concatenate(df)

    def columns(self, alpha: float = 0.05, estimated: bool = True) -> dict[str, np.ndarray]:
        """Return the columns that every table of tests has, with the test's own left blank."""
        blank = np.full(len(self.is_reference), np.nan)
        estimate = se = width = blank
        if self.df == 1 and estimated:
            estimate, se, width = self.estimates[0], self.se, self.half_widths(alpha)
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - width,
            "upper": estimate + width,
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
