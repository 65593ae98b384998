"""One hypothesis on one fit: the centred estimates, their errors and their flags."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Indices, Mask, chunks
from ..hypotheses.centring import Centring, SeparableCentring
from ..hypotheses.constraints import Constraint
from ..hypotheses.contrasts import Hypothesis
from ..hypotheses.question import NO_PVALUE, Question, compares_subjects
from ..study.study import Study, least_common
from .fit import Fit
from .jackknife import degrees_of_freedom, jackknife_covariances


class DepthGap(NamedTuple):
    """The median reads of the shallowest and of the deepest compared group."""

    shallow: float
    deep: float


def normal_quantile(alpha: float) -> float:
    """Return the half-width of a Wald interval, in standard errors."""
    return float(-special.ndtri(alpha / 2))


def half_widths(se: Array, df: Array, alpha: float) -> Array:
    """Return the half-widths of t intervals, which are normal ones where ``df`` is infinite."""
    quantiles = np.where(
        np.isinf(df), normal_quantile(alpha), -special.stdtrit(np.minimum(df, 1e15), alpha / 2)
    )
    return np.where(se == 0, 0, quantiles * se)


@dataclass(frozen=True, eq=False)
class Estimand(Question):
    """A question put to the paper's fit."""

    fit: Fit

    @cached_property
    def with_sandwich(self) -> "Estimand":
        """The same with the paper's robust errors, whatever covariance the fit reports."""
        fit = self.fit.with_sandwich
        return self if fit is self.fit else replace(self, fit=fit)

    @property
    def with_jackknife(self) -> "Estimand":
        """The same with the jackknife's errors."""
        return self if self.fit.jackknifed else replace(self, fit=replace(self.fit, cov_type="HC3"))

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
    def absences(self) -> np.ndarray:
        """Each taxon's flag for being absent from a side of the comparison."""
        flags = self.compared.flags(self.fit.counts > 0)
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

    @property
    def flags(self) -> np.ndarray:
        """Each taxon's flag, before any test is run. An unconverged fit gives no p-values."""
        flags = super().flags
        if not self.fit.estimate.converged:
            flags[~np.isin(flags, NO_PVALUE)] = "not_converged"
        return flags

    def interval_columns(self, alpha: float) -> dict[str, Array]:
        """Return the estimates of a single contrast, with their errors and Wald intervals."""
        if self.df > 1:
            return {}
        estimate = self.estimates[0]
        width = (
            half_widths(self.se, self.df_denom, alpha) if self.fit.estimate.converged else np.nan
        )
        return {
            "estimate": estimate,
            "se": self.se,
            "lower": estimate - width,
            "upper": estimate + width,
        }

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
        return depth_gap(self.study, self.compared.groups())

    @cached_property
    def reference_bias(self) -> Array:
        """How far (q,) the penalty may have moved each centre, which no deletion can show.

        It adds half a read to each side, and for a rare taxon that favours the shallow one.
        """
        if self.depth_gap is None or not is_sparse(self.study.present, self.compared.groups()):
            return np.zeros(self.df)
        centres = zip(self.centrings, self.rows, strict=True)
        return np.array([penalty_bias(self.study, g, b) for g, b in centres])

    @cached_property
    def _jackknife_errors(self) -> tuple[Array, Array]:
        """The covariances (J, q, q) and their degrees of freedom (J,)."""
        study, (q, J) = self.study, self.rows.shape
        if self.essential_units:
            return np.full((J, q, q), np.nan), np.full(J, np.nan)
        moves = self.jackknife_moves()
        poisson = self.fit.jackknife.poisson_covariances(self.hypothesis.A, self.gradients)
        covariances = jackknife_covariances(moves, poisson, self.reference_bias)
        compared, sides = self.compared.samples, self.compared.sides()
        # All the taxa at once would take four more copies of the counts.
        df = [
            degrees_of_freedom(
                moves[:, :, k], self.fit.counts[:, k], study.unit_of, compared, sides
            )
            for k in chunks(J, 4 * len(compared))
        ]
        return covariances, np.concatenate(df)


# A table is sparse for a comparison if this share of its taxa are absent from a group, or this
# share of its counts are 0, among more than a handful of taxa.
SPARSE_SHARE, SPARSE_ZEROS, HANDFUL = 0.05, 0.3, 20
# From this ratio of median depths the centre is visibly biased. Small studies reach it by
# chance, so the log depths must also differ by this many standard errors.
UNEQUAL_DEPTHS, DEPTH_Z = 3, 3
# A taxon is rare below this prevalence, and a centre rests on rare taxa above this share.
RARE_PREVALENCE, RARE_SHARE = 0.1, 0.1
# Fewer rare or absent taxa than this are exceptions, which their flags cover.
FEWEST_RARE = 5


def estimand_of(fit: Fit, hypothesis: Hypothesis, constraints: list[Constraint]) -> Estimand:
    """Put a hypothesis to a fit."""
    own = fit.unclustered if compares_subjects(fit.study, hypothesis) else fit
    return Estimand(own.study, hypothesis, constraints, own)


def depth_gap(
    study: Study, groups: list[Mask], ratio: float = UNEQUAL_DEPTHS, errors: float = DEPTH_Z
) -> DepthGap | None:
    """Return the gap in sequencing depth between some groups, if it is wide and plain."""
    depth = study.totals
    low, *_, high = sorted([depth[group] for group in groups] * 2, key=np.median)
    error = np.sqrt(sum(np.log(side).var() / max(1, len(side) - 1) for side in (low, high)))
    plain = np.log(high).mean() - np.log(low).mean() > errors * error
    if not plain or np.median(high) < ratio * np.median(low):
        return None
    return DepthGap(float(np.median(low)), float(np.median(high)))


def is_sparse(present: Mask, groups: list[Mask]) -> bool:
    """Say whether many taxa are absent from a group, or many counts are 0."""
    absent = np.any([~present[group].any(axis=0) for group in groups], axis=0)
    many = absent.sum() >= max(FEWEST_RARE, SPARSE_SHARE * len(absent))
    return bool(many or (len(absent) > HANDFUL and present.mean() <= 1 - SPARSE_ZEROS))


def rare_count(study: Study, taxa: Indices) -> int:
    """Count the rare ones among a reference's taxa, or return 0 if they are too few to matter."""
    rare = int((study.prevalence[taxa] < RARE_PREVALENCE).sum())
    enough = max(RARE_SHARE * len(taxa), min(FEWEST_RARE, len(taxa) / 2))
    return rare if rare >= enough else 0


def penalty_bias(study: Study, centring: Centring, row: Array) -> float:
    """Estimate how far rare taxa have pulled the centre of a ``row`` (J,) of estimates.

    That is its distance from the same centre over the common ones among its taxa.
    """
    if not isinstance(centring, SeparableCentring):
        return 0.0
    taxa = np.arange(len(row))[centring.reference_taxa]
    if not rare_count(study, taxa):
        return 0.0
    prevalence = study.prevalence[taxa]
    common = SeparableCentring(taxa[prevalence >= least_common(prevalence)], centring.gamma)
    return centring.centre(row) - common.centre(row)
