"""Labelled tables over every coefficient: estimates, intervals and covariance."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array, Indices
from ...exceptions import require_probability
from ...runtime.memory import require_memory
from ..questions.centred_fit import CentredFit
from ..questions.estimand import Estimand
from .corrections import qvalues
from .wald import wald_columns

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


def intervals(centred: CentredFit, alpha: float) -> pd.DataFrame:
    """Return the Wald interval of every coefficient."""
    require_probability("alpha", alpha)
    estimate = centred.coefficients.ravel()
    width = np.ravel([column.half_widths(alpha) for column in centred.columns])
    index = _index(centred, list(range(len(centred.columns))), centred.study.find_taxa(None))
    return pd.DataFrame({"lower": estimate - width, "upper": estimate + width}, index=index)


def covariance(centred: CentredFit, terms: Any, taxa: Any) -> pd.DataFrame:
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
    moves = np.hstack([each.jackknife_moves()[:, 0, taxa] for each in estimands])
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
    table = wald_columns(column, alpha)
    return {**table, "z": np.sign(table["estimate"]) * np.sqrt(table["statistic"])}


def _index(centred: CentredFit, columns: list[int], taxa: Indices) -> pd.MultiIndex:
    # Levels in the order of the rows keep lookups fast and free of warnings.
    terms = [centred.study.design.columns[k] for k in columns]
    codes = np.divmod(np.arange(len(terms) * len(taxa)), len(taxa))
    return pd.MultiIndex([terms, centred.study.taxa[taxa]], codes, names=["term", "taxon"])
