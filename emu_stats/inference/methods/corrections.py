"""Corrections for multiple testing."""

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias, multitest_methods_names

from ...core.algebra.arrays import Array
from ...exceptions import require_choice


def check_correction(method: str | None) -> None:
    """Refuse an unknown method before any test is run."""
    if method is not None and not (isinstance(method, str) and method in multitest_alias):
        require_choice("correction", method, ["bonferroni", "holm", "fdr_bh", "fdr_by"])


def correction_name(method: str | None) -> str:
    """Return the name under which a paper would cite the method."""
    if method is None:
        return "none"
    cited = {"fdr_bh": "Benjamini-Hochberg (FDR)", "fdr_by": "Benjamini-Yekutieli (FDR)"}
    return {**multitest_methods_names, **cited}[multitest_alias[method]]


def corrected(table: pd.DataFrame, method: str | None) -> Array:
    """Return a table's q-values. They rest on its pooled p-values, if it has any."""
    pvalues = table["pvalue"].to_numpy()
    if method is None or "pooled_pvalue" not in table:
        return qvalues(pvalues, method)
    return np.maximum(qvalues(table["pooled_pvalue"].to_numpy(), method), pvalues)


def qvalues(pvalues: Array, method: str | None) -> Array:
    """Adjust the p-values that are not NaN, leaving the others out of the count."""
    adjusted = np.array(pvalues, dtype=float)
    tested = ~np.isnan(adjusted)
    if method is not None and tested.sum() > 1:
        with np.errstate(divide="ignore"):
            adjusted[tested] = _adjust(adjusted[tested], multitest_alias[method])
    return adjusted


def _adjust(pvalues: Array, method: str) -> Array:
    if method not in ("fdr_tsbh", "fdr_tsbky"):
        return multipletests(pvalues, method=method)[1]
    # A two-stage method estimates the share of true nulls at the level asked for. Each q-value
    # is the least level at which its test is rejected, so that one column serves every level.
    first = multipletests(pvalues, method="fdr_bh")[1]
    levels, count = np.sort(first), len(first)
    nulls = (count - np.arange(1, count + 1)) / count
    reach = np.append(levels[:-1] / nulls[:-1], np.inf)
    k = np.searchsorted(reach, first)
    least = np.minimum(levels[k], np.where(k > 0, first * nulls[k - 1], np.inf))
    return least if method == "fdr_tsbh" else np.minimum(1, least / (1 - least))
