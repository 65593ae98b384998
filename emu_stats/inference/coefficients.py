"""Labelled tables over every coefficient: estimates, intervals and covariance."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Indices
from ..exceptions import require_probability
from ..runtime.memory import require_memory
from .analysis import Analysis
from .estimand import Estimand, normal_quantile
from .wald import wald_columns

MAX_COVARIANCE_BYTES = 2e9
_FRAME_COLUMNS = ["estimate", "se", "lower", "upper", "z", "pvalue", "prevalence", "flag"]


def by_column(analysis: Analysis, name: str) -> pd.DataFrame:
    """Return one of `summary_frame`'s columns, as design columns by taxa."""
    if name == "estimate":
        values = analysis.coefficients
    else:
        values = np.array([_wald(column)[name] for column in analysis.columns])
    return pd.DataFrame(values, list(analysis.study.design.columns), analysis.study.taxa.copy())


def intervals(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """Return the Wald interval of every coefficient."""
    require_probability("alpha", alpha)
    estimate = analysis.coefficients.ravel()
    width = normal_quantile(alpha) * np.ravel([column.se for column in analysis.columns])
    index = _index(analysis, list(range(len(analysis.columns))), analysis.study.find_taxa(None))
    return pd.DataFrame({"lower": estimate - width, "upper": estimate + width}, index=index)


def covariance(analysis: Analysis, terms: Any, taxa: Any) -> pd.DataFrame:
    """Return the covariance across the named terms and taxa."""
    p = len(analysis.columns)
    columns = list(range(p)) if terms is None else analysis.select(terms)
    positions = analysis.study.find_taxa(taxa)
    size = len(columns) * len(positions)
    require_memory(
        8 * size**2,
        f"The covariance of {size:,} coefficients",
        "Ask for fewer with terms= and taxa=, or use bse for the standard errors.",
        MAX_COVARIANCE_BYTES,
    )
    gradients = np.vstack([analysis.columns[k].gradients for k in columns])
    values = analysis.fit.sandwich.full(np.eye(p)[columns], gradients, positions)
    index = _index(analysis, columns, positions)
    return pd.DataFrame(values, index=index, columns=index, copy=False)


def summary_frame(analysis: Analysis, terms: Any, alpha: float) -> pd.DataFrame:
    """Return the estimates of the named terms, with their Wald intervals and tests."""
    require_probability("alpha", alpha)
    columns = analysis.select(terms)
    tables = [_wald(analysis.columns[k], alpha) for k in columns]
    values = {c: np.concatenate([t[c] for t in tables] or [np.empty(0)]) for c in _FRAME_COLUMNS}
    return pd.DataFrame(values, index=_index(analysis, columns, analysis.study.find_taxa(None)))


def _wald(column: Estimand, alpha: float = 0.05) -> dict[str, np.ndarray]:
    table = wald_columns(column, alpha)
    return {**table, "z": np.sign(table["estimate"]) * np.sqrt(table["statistic"])}


def _index(analysis: Analysis, columns: list[int], taxa: Indices) -> pd.MultiIndex:
    # Levels in the order of the rows keep lookups fast and free of warnings.
    terms = [analysis.study.design.columns[k] for k in columns]
    codes = np.divmod(np.arange(len(terms) * len(taxa)), len(taxa))
    return pd.MultiIndex([terms, analysis.study.taxa[taxa]], codes, names=["term", "taxon"])
