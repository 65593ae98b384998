"""Several fits or constraints, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from statsmodels.iolib.summary import Summary

from .arguments import (
    HypothesisLike,
    Values,
    shared,
)
from .exceptions import InputError, require_choice
from .inference.methods.registry import METHODS, SCORE, chosen_method
from .output.tables.side_by_side import side_by_side
from .results import EmuResults, run_named_test
from .taxon_tests import TaxonTests, single_comparison


@shared
def compare_fits(
    fits: Mapping[str, EmuResults | TaxonTests] | Sequence[EmuResults | TaxonTests],
    hypothesis: HypothesisLike | None = None,
    *,
    top: int | Literal["auto"] | None = "auto",
    exp: bool = False,
    method: str = SCORE,
    at: Values | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    pool: bool = False,
) -> Summary:
    """Tabulate several analyses side by side, to show how much the choices matter.

    Parameters
    ----------
    fits : dict or list of EmuResults or TaxonTests
        The keys of a dict name the analyses. They may have different taxa.
    hypothesis : str or array_like, optional
        What to test in each `EmuResults`. A `TaxonTests` is shown as it is.
    top : int, "auto" or None
        The most rows, by the smallest p-value in any analysis; None shows all.
    exp : bool
        Show fold changes in place of their logs.
    method : {"score", "shift", "permutation", "wald"}
        The test of each `EmuResults`.
    {at, n_jobs, progress}
    pool : bool
        Use the shift test with ``pool=True``, which this chooses.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    require_choice("method", method, METHODS)
    method = chosen_method(method, pool)
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "pool": pool or None}
    named = fits.items() if isinstance(fits, Mapping) else (("", fit) for fit in fits)
    analyses: list[tuple[str, pd.DataFrame, Any]] = []
    for name, fit in named:
        if isinstance(fit, EmuResults) and hypothesis is not None:
            fit = run_named_test(fit, method, hypothesis, at=at, **options)
        if (found := single_comparison(fit)) is None:
            raise InputError(
                "compare_fits takes tests of one hypothesis each, or results with hypothesis=."
            )
        analyses.append((str(name), *found))
    if not analyses:
        raise InputError("compare_fits needs at least one analysis.")
    return side_by_side(analyses, top, exp)
