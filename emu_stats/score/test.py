"""The paper's robust score test, with a guard, and the intervals that invert it."""

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..arrays import Array, Indices, residuals, span, unit_columns
from ..errors import NotPermutableError, count_of, examples, require_choice, warn
from ..glm.estimand import Estimand, normal_quantile
from ..glm.influence import drivers
from ..glm.wald import moved_reference, wald_columns
from ..hypotheses.constraints import StoredCustom
from ..hypotheses.question import NO_PVALUE
from ..means.test import accepted_ends, floor_under_bias, pvalues_above, with_wald_ends
from ..parallel import Work
from ..permutation.intervals import Estimates
from ..tested import Settings, Tested, with_drivers
from .null_problem import NullProblem
from .statistic import NULL_SOLVERS, ScoreTester, largest_statistic

# Guard, for "20 shallow v 120": chi-squared fails where a taxon's residuals are very skewed, and
# the permutation test holds there. So no p-value may be below that test's over this factor, which
# leaves most as the paper has them.
GUARD_FACTOR = 3
# Guard, for "20 dispersed v 60": a group is the noisier if its samples' variance is this many times
# another's, by this many standard errors. So many of the most prevalent taxa show that.
NOISIER, PLAINLY_NOISIER, NOISE_TAXA = 2, 3, 50


def score_test(estimand: Estimand, taxa: Indices, options: Settings) -> Tested:
    """Test the listed taxa, refitting the model under the null of each."""
    estimand.require_enough_units()
    flags = estimand.flags[taxa]
    fitted = ~np.isin(flags, ["reference", "not_converged"])
    statistic, drop = np.full(len(taxa), np.nan), np.where(flags == "reference", 0.0, np.nan)
    values = np.broadcast_to(estimand.null_values, (estimand.df, len(estimand.study.taxa)))
    work = Work(options.n_jobs, options.progress)
    # The tester holds several copies of the table, so it is not kept.
    found = _tester(estimand, options).scores(taxa[fitted], values[:, taxa[fitted]], work)
    statistic[fitted], drop[fitted] = found
    flags[np.isnan(drop)] = "not_converged"
    _warn_of_failures(estimand, taxa[np.isnan(drop) & fitted], "there is no p-value")

    paper = np.where(np.isin(flags, NO_PVALUE), np.nan, special.chdtrc(estimand.df, statistic))
    pvalues, guard = _guarded(estimand, taxa, paper, options) if options.guard else (paper, None)
    flags[np.isnan(pvalues) & ~np.isnan(paper)] = "unreplicated"

    columns = {k: v[taxa] for k, v in estimand.interval_columns(options.alpha).items()}
    table = estimand.table(taxa, **columns, statistic=statistic, pvalue=pvalues, flag=flags)
    table = table.assign(converged=~np.isnan(drop), loglike_drop=drop, guarded=pvalues > paper)
    return Tested(
        question=estimand,
        table=with_drivers(table, estimand.study, drivers(estimand, taxa, table["pvalue"])),
        least_pvalue=float(special.chdtrc(estimand.df, largest_statistic(estimand.study.units))),
        reference=moved_reference(estimand),
        guard=guard,
    )


def _guarded(
    estimand: Estimand, taxa: Indices, paper: Array, options: Settings
) -> tuple[Array, str]:
    """Return ``max(paper, permutation p / 3)``, and the name of the test that stood guard."""
    floors, small = np.zeros(len(taxa)), GUARD_FACTOR * paper < 1
    try:
        guard = "permutation"
        floors[small] = pvalues_above(estimand, taxa[small], paper[small], GUARD_FACTOR, options)
        if (wald := _jackknife_floor(estimand, options.alpha)) is not None:
            floors = np.fmax(floors, GUARD_FACTOR * wald["pvalue"][taxa])
            guard = "both"
    except NotPermutableError:
        guard = "jackknife"
        floors[small] = wald_columns(estimand.with_jackknife)["pvalue"][taxa[small]]
    return np.maximum(paper, floors / GUARD_FACTOR), guard


def _jackknife_floor(estimand: Estimand, alpha: float) -> dict[str, np.ndarray] | None:
    """Return the jackknife's test, where shuffling the labels is no safe guard."""
    # A gap in depth looks like a difference in noise, and the permutation test holds there.
    if estimand.depth_gap is None and _one_group_is_noisier(estimand):
        return wald_columns(estimand.with_jackknife, alpha)
    return floor_under_bias(estimand, alpha)


def _one_group_is_noisier(estimand: Estimand) -> bool:
    """Compare the groups by their samples' mean squared residuals, on the log-ratio scale."""
    study = estimand.study
    prevalence, counts = study.prevalence[study.lowest], study.counts[:, study.lowest]
    common = np.lexsort([-counts.sum(axis=0), -prevalence])[:NOISE_TAXA]
    common = common[prevalence[common] >= 0.5]
    basis = span(unit_columns(study.design.matrix))
    left = 1 - (basis * basis).sum(axis=1)
    groups = [rows & (left > 0.1) for rows in estimand.compared.groups()]
    groups = [rows for rows in groups if rows.sum() > 2]
    if len(groups) < 2 or len(common) < 5:
        return False
    logs = np.log(counts[:, common] + 0.5)
    squares = residuals(logs - logs.mean(axis=1, keepdims=True), basis) ** 2 + 1e-12
    noise = np.log((squares / squares.mean(axis=0)).mean(axis=1) / np.maximum(left, 0.1))
    quiet, *_, noisy = sorted((noise[rows] for rows in groups), key=np.mean)
    error = np.sqrt(quiet.var(ddof=1) / len(quiet) + noisy.var(ddof=1) / len(noisy))
    return bool(noisy.mean() - quiet.mean() > max(np.log(NOISIER), PLAINLY_NOISIER * error))


def score_intervals(estimand: Estimand, taxa: Indices, options: Settings) -> pd.DataFrame:
    """Return the null values of a single contrast that the score test, or its guard, accepts."""
    flags, ends, alpha = estimand.flags[taxa], np.zeros((2, len(taxa))), options.alpha
    ends[:, flags == "zero_comparison"] = [[-np.inf], [np.inf]]
    ends[:, flags == "not_converged"] = np.nan
    rows = ~np.isin(flags, NO_PVALUE)
    tested, found = taxa[rows], Estimates(estimand.estimates[0], estimand.with_sandwich.se)
    work = Work(options.n_jobs, options.progress)
    ends[:, rows] = _tester(estimand, options).ends(
        tested, found, normal_quantile(alpha) ** 2, work
    )
    _warn_of_failures(estimand, tested[np.isnan(ends[:, rows]).any(axis=0)], "an end is NaN")

    if options.guard and GUARD_FACTOR * alpha < 1:
        try:
            lower, upper = accepted_ends(estimand, tested, GUARD_FACTOR * alpha, options)
            if (floor := _jackknife_floor(estimand, alpha)) is not None:
                lower, upper = with_wald_ends(np.array([lower, upper]), floor, tested)
        except NotPermutableError:
            wald = estimand.with_jackknife.interval_columns(GUARD_FACTOR * alpha)
            lower, upper = wald["lower"][tested], wald["upper"][tested]
        ends[:, rows] = np.minimum(ends[0, rows], lower), np.maximum(ends[1, rows], upper)
    return pd.DataFrame(ends.T, estimand.study.taxa[taxa].rename("taxon"), ["lower", "upper"])


def _tester(estimand: Estimand, options: Settings) -> ScoreTester:
    require_choice("solver", options.solver, NULL_SOLVERS)
    if any(isinstance(constraint, StoredCustom) for constraint in estimand.references):
        raise StoredCustom.refusal()
    study, found = estimand.study, estimand.fit.estimate
    with np.errstate(all="ignore"):
        problem = NullProblem(
            design=study.design.matrix,
            Ya=found.Ya,
            B=found.B,
            A=estimand.hypothesis.A,
            centrings=estimand.centrings,
            clusters=study.clusters,
        )
    return ScoreTester(problem, options.solver)


def _warn_of_failures(estimand: Estimand, taxa: Indices, consequence: str) -> None:
    if len(taxa):
        warn(
            f"The null fit did not converge for {count_of(len(taxa), 'taxon')}, so {consequence}: "
            f"{examples(estimand.study.taxa[taxa])}.",
            ConvergenceWarning,
        )
