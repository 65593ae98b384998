"""A fit under one choice of constraints: what stands behind an `EmuResults`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices
from ..errors import InputError, require_probability
from ..hypotheses.conditions import Conditions
from ..hypotheses.constraints import Constraint
from ..hypotheses.contrasts import Hypothesis, parse_hypothesis, term_columns
from ..memory import require_memory
from ..study.new_samples import each_setting
from ..study.study import Study
from ..study.subjects import subject_columns
from ..tested import qvalues
from .estimand import Estimand, estimand_of, half_widths
from .fit import Fit
from .likelihood import profile
from .wald import wald_columns


@dataclass(frozen=True, eq=False)
class CentredFit:
    """A fit, with the constraint of each design column."""

    fit: Fit
    constraints: list[Constraint]

    @property
    def study(self) -> Study:
        """The data."""
        return self.fit.study

    @cached_property
    def columns(self) -> list[Estimand]:
        """The estimand of each design column."""
        names = self.study.design.columns
        rows = zip(names, np.eye(len(names)), strict=True)
        return [self.estimand(Hypothesis(name, a[None], np.zeros(1))) for name, a in rows]

    @property
    def coefficients(self) -> Array:
        """The centred estimates (p, J)."""
        return np.array([column.estimates[0] for column in self.columns])

    @property
    def sample_effects(self) -> Array:
        """The ``z`` (n,) that go with the centred estimates."""
        return self._profile()[0]

    @property
    def fitted_counts(self) -> Array:
        """The expected counts (n, J)."""
        return self._profile()[1]

    def _profile(self) -> tuple[Array, Array]:
        return profile(self.study.design.matrix, self.coefficients, self.fit.counts.sum(axis=1))

    def estimand(self, hypothesis: Hypothesis) -> Estimand:
        """Put a hypothesis to the fit."""
        return estimand_of(self.fit, hypothesis, self.constraints)

    def asked(self, hypothesis: Any, conditions: Conditions) -> Estimand:
        """Put one hypothesis, as a user wrote it, to the fit."""
        if each_setting(conditions.at):
            raise InputError(
                f"Here at takes one value of each variable, not {conditions.at!r}. A test takes a "
                f"list."
            )
        (parsed,) = conditions.applied(
            self.study, [parse_hypothesis(self.study.design, hypothesis)]
        )
        return self.estimand(parsed)

    def single(self, hypothesis: Any, what: str, conditions: Conditions) -> Estimand:
        """Do the same where ``what`` needs one contrast."""
        estimand = self.asked(hypothesis, conditions)
        estimand.require_single(what)
        return estimand

    def select(self, terms: Any) -> list[int]:
        """Return the design columns of the named terms.

        None leaves out the intercept and subjects.
        """
        design = self.study.design
        if terms is None:
            nuisance = subject_columns(self.study)
            return [k for k in np.flatnonzero(design.constant == 0).tolist() if k not in nuisance]
        names = [terms] if isinstance(terms, str) else terms
        return list(dict.fromkeys(k for name in names for k in term_columns(design, name)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached values, which may hold a custom constraint's functions."""
        return {"fit": self.fit, "constraints": self.constraints}


MAX_COVARIANCE_BYTES = 2e9
_FRAME_COLUMNS = ["estimate", "se", "lower", "upper", "z", "pvalue", "prevalence", "flag"]


def by_column(centred: CentredFit, name: str) -> pd.DataFrame:
    """Return one of `summary_frame`'s columns, as design columns by taxa."""
    if name == "estimate":
        values = centred.coefficients
    elif name == "df_denom":
        values = np.array([column.df_denom for column in centred.columns])
    else:
        values = np.array([_wald(column)[name] for column in centred.columns])
    return pd.DataFrame(values, list(centred.study.design.columns), centred.study.taxa.copy())


def wald_intervals(centred: CentredFit, alpha: float) -> pd.DataFrame:
    """Return the Wald interval of every coefficient."""
    require_probability("alpha", alpha)
    columns = [column.interval_columns(alpha) for column in centred.columns]
    index = _index(centred, list(range(len(centred.columns))), centred.study.find_taxa(None))
    return pd.DataFrame(
        {end: np.ravel([k[end] for k in columns]) for end in ("lower", "upper")}, index
    )


def coefficient_covariance(centred: CentredFit, terms: Any, taxa: Any) -> pd.DataFrame:
    """Return the covariance across the named terms and taxa."""
    p = len(centred.columns)
    columns = list(range(p)) if terms is None else centred.select(terms)
    positions = centred.study.find_taxa(taxa)
    size = len(columns) * len(positions)
    require_memory(
        8 * size**2,
        f"The covariance of {size:,} coefficients",
        "Ask for fewer with terms= and taxa=, or use bse for the standard errors.",
        MAX_COVARIANCE_BYTES,
    )
    estimands = [centred.columns[k] for k in columns]
    if centred.fit.jackknifed:
        values = _jackknife_covariance(estimands, positions)
    else:
        gradients = np.vstack([each.gradients for each in estimands])
        values = centred.fit.sandwich.full(np.eye(p)[columns], gradients, positions)
    index = _index(centred, columns, positions)
    return pd.DataFrame(values, index=index, columns=index, copy=False)


def _jackknife_covariance(estimands: list[Estimand], taxa: Indices) -> Array:
    """Sum the products of the moves. The Poisson floor then raises the diagonal to `bse`."""
    # Coefficients of a factor that was taken for clusters have errors of their own, over samples.
    fewest = min(estimands, key=lambda each: each.study.units)
    alike = [replace(each, study=fewest.study, fit=fewest.fit) for each in estimands]
    moves = np.hstack([each.jackknife_moves()[:, 0, taxa] for each in alike])
    # A bias of the reference is an error that all of a column's taxa share.
    bias = np.repeat([each.reference_bias[0] for each in estimands], len(taxa))
    moves = np.vstack([moves, bias / 2])
    values = moves.T @ moves
    np.fill_diagonal(values, np.concatenate([each.se[taxa] ** 2 for each in estimands]))
    return values


def summary_frame(centred: CentredFit, terms: Any, alpha: float) -> pd.DataFrame:
    """Return the estimates of the named terms, with their Wald intervals and tests."""
    require_probability("alpha", alpha)
    columns = centred.select(terms)
    tables = [_wald(centred.columns[k], alpha) for k in columns]
    names = _FRAME_COLUMNS
    if centred.fit.jackknifed:
        names = [*names, "df_denom", "qvalue"]
        tables = [table | {"qvalue": qvalues(table["pvalue"], "fdr_bh")} for table in tables]
    values = {c: np.concatenate([t[c] for t in tables] or [np.empty(0)]) for c in names}
    return pd.DataFrame(values, index=_index(centred, columns, centred.study.find_taxa(None)))


def _wald(column: Estimand, alpha: float = 0.05) -> dict[str, np.ndarray]:
    table = wald_columns(column, alpha) | {"prevalence": column.study.prevalence}
    return {**table, "z": np.sign(table["estimate"]) * np.sqrt(table["statistic"])}


def _index(centred: CentredFit, columns: list[int], taxa: Indices) -> pd.MultiIndex:
    # Levels in the order of the rows keep lookups fast and free of warnings.
    terms = [centred.study.design.columns[k] for k in columns]
    codes = np.divmod(np.arange(len(terms) * len(taxa)), len(taxa))
    return pd.MultiIndex([terms, centred.study.taxa[taxa]], codes, names=["term", "taxon"])


def contrast_estimates(centred: CentredFit, contrasts: Array) -> Array:
    """Return the estimates, errors and degrees of freedom (3, k, J) of some contrasts (k, p)."""
    design, found = centred.study.design, np.zeros((3, len(contrasts), len(centred.study.taxa)))
    for k, a in enumerate(contrasts):
        a = np.where(np.abs(a) > 1e-12 * design.scales, a, 0)
        if design.confounded(a[None]).any():
            raise InputError(
                "The design rows differ in their intercept, which has no meaning here."
            )
        if a.any():
            estimand = centred.estimand(Hypothesis("the new row", a[None], np.zeros(1)))
            errors = estimand.se if centred.fit.estimate.converged else estimand.se * np.nan
            found[:, k] = estimand.estimates[0], errors, estimand.df_denom
    return found


def fitted_means(centred: CentredFit, taxa: Indices, designs: list[Array], z: float) -> Array:
    """Return the mean counts (k, taxa) over the rows of each design, at the sample effect ``z``."""
    B = centred.coefficients[:, taxa]
    return np.array([np.exp(z + X @ B).mean(axis=0) for X in designs])


def fitted_curves(
    centred: CentredFit, taxa: Indices, contrasts: Array, means: Array, weights: Indices
) -> tuple[Array, Array]:
    """Return the curves (k, taxa) of some contrasts (k, p), and their 95% bands (taxa, 2, k).

    The `fitted_means` at the same points only set each curve's level.
    """
    changes, errors, df = contrast_estimates(centred, contrasts)[:, :, taxa]
    curves = np.exp(changes + np.average(np.log(means) - changes, axis=0, weights=weights))
    widths = np.exp(np.minimum(half_widths(errors, df, 0.05), 50))
    return curves, np.array([curves / widths, curves * widths]).transpose(2, 0, 1)
