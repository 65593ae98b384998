"""The Wald test. It holds on real tables with the jackknife's covariance, and not the paper's."""

import numpy as np
from scipy import special

from ..arrays import Array, Groups, Indices
from ..hypotheses.compared import units_apart
from ..hypotheses.constraints import TYPICAL, among_common_taxa, centring_of, is_chosen
from ..hypotheses.question import NO_PVALUE
from ..tested import (
    MOVED,
    ReferenceShare,
    Settings,
    ShareChange,
    Tested,
    is_absent,
    with_drivers,
)
from .estimand import Estimand
from .influence import drivers
from .likelihood import profile

# A variance below this share of the Poisson one is rounding error.
NEGLIGIBLE_VARIANCE = 1e-14
# On real tables the paper's errors are about this many times too small.
UNDERSTATED = 2


def wald_test(estimand: Estimand, taxa: Indices, options: Settings) -> Tested:
    """Test the listed taxa under the fit's covariance."""
    if estimand.fit.robust:
        estimand.require_enough_units()
    columns = wald_columns(estimand, options.alpha)
    table = estimand.table(taxa, **{name: values[taxa] for name, values in columns.items()})
    return Tested(
        question=estimand,
        table=with_drivers(table, estimand.study, drivers(estimand, taxa, table["pvalue"])),
        reference=moved_reference(estimand),
    )


def wald_columns(estimand: Estimand, alpha: float = 0.05) -> dict[str, np.ndarray]:
    """Return the columns of a Wald test of every taxon."""
    statistic, flags, q = _wald_statistics(estimand), estimand.flags, estimand.df
    if estimand.fit.jackknifed and estimand.essential_units:
        flags[~np.isin(flags, NO_PVALUE)] = "unreplicated"
    flags[np.isnan(statistic) & ~np.isin(flags, NO_PVALUE)] = "no_variance"
    columns = estimand.interval_columns(alpha) | {"flag": flags}
    if estimand.fit.jackknifed:
        # Hotelling's T-squared as an F ratio, which for one contrast is the square of t.
        df = columns["df_denom"] = estimand.df_denom
        statistic = statistic / q * df / (df + q - 1)
        pvalues = special.fdtrc(q, df, statistic)
    else:
        pvalues = special.chdtrc(q, statistic)
    pvalues[np.isin(flags, NO_PVALUE)] = np.nan
    return columns | {"statistic": statistic, "pvalue": pvalues}


def _wald_statistics(estimand: Estimand) -> Array:
    """Return each taxon's quadratic form (J,), or NaN where its covariance is singular."""
    # The Poisson variance in a design without weights, to tell rounding error from a variance.
    unit = np.linalg.qr(estimand.study.design.matrix).R
    scale = np.linalg.norm(np.linalg.solve(unit.T, estimand.hypothesis.A.T), axis=0)
    values, vectors = np.linalg.eigh(np.nan_to_num(estimand.covariances) / scale / scale[:, None])
    usable = values[:, 0] * estimand.fit.estimate.Ya.mean(axis=0) > NEGLIGIBLE_VARIANCE
    usable &= (values[:, 0] > NEGLIGIBLE_VARIANCE * values[:, -1]) & ~estimand.is_reference
    along = np.einsum("jab,ja->jb", vectors, (estimand.estimates - estimand.null_values).T / scale)
    return (along**2 / np.where(usable[:, None], values, np.nan)).sum(axis=1)


def moved_reference(estimand: Estimand) -> ReferenceShare | None:
    """Describe the reference of a single contrast, if its own share of the reads moved.

    A taxon's share changes by its coefficient less the change in ``log sum_j exp(x' B_j)``, and so
    the reference's share changes by the centre less the same.
    """
    fit, study, A = estimand.fit, estimand.study, estimand.hypothesis.A
    if estimand.df > 1 or not fit.estimate.converged or study.design.confounded(A).any():
        return None
    X, row, B = study.design.matrix, estimand.rows[0], fit.estimate.B[:, study.lowest]
    weights = (A / study.design.scales @ np.linalg.pinv(X / study.design.scales))[0]
    # The weights are the labels over their sum of squares, and each side's sum to 1 / span.
    span = units_apart(study, estimand.hypothesis, 2 / np.abs(weights).sum())
    # At totals of 1, the sample effects are minus those logs, and the means are the shares.
    z, fitted_shares = profile(X, B, np.ones(len(X)))
    own = float(estimand.centrings[0].centre(row) + weights @ z)
    if abs(own * span) <= MOVED:
        return None
    # The penalty sets the estimates of rare taxa, so the common ones must show the change too.
    chosen = is_chosen(estimand.references[0])
    common = centring_of(among_common_taxa(TYPICAL, study), study, A[0])
    centring = estimand.centrings[0] if chosen else common
    estimate = float(centring.centre(row) + weights @ z)
    parts = fit.with_sandwich.sandwich.contributions(A, centring.gradient(row)[None])[:, 0]
    shares = Groups(study.unit_of).sums(fitted_shares)
    pulls = (parts[:, study.lowest] * shares).sum(axis=1) / shares.sum(axis=1)
    error, df = UNDERSTATED * float(np.linalg.norm(pulls)), max(1, study.units - 2)
    if own * estimate < 0 or not ShareChange(estimate, error, df, span).moved:
        return None
    taxa = np.flatnonzero(estimand.gradients[0])
    return ReferenceShare(
        estimate=own,
        lower=np.nan,
        upper=np.nan,
        span=span,
        moved=True,
        taxa=len(taxa),
        is_chosen=chosen,
        absent=is_absent(estimand, taxa, own * span),
    )
