"""Several fits or constraints, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from statsmodels.iolib.summary import Summary

from .arguments import HypothesisLike, Values, shared
from .errors import InputError
from .hypotheses.conditions import Conditions
from .report.summaries import side_by_side
from .results import EmuResults
from .taxon_tests import TaxonTests
from .tested import named_test


@shared
def compare_fits(
    fits: Mapping[str, EmuResults | TaxonTests] | Sequence[EmuResults | TaxonTests],
    hypothesis: HypothesisLike | None = None,
    *,
    top: int | Literal["auto"] | None = "auto",
    exp: bool = False,
    method: str | None = None,
    at: Values | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    pool: bool | None = None,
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
    method : {"wald", "score", "shift", "permutation"}, optional
        The test of each `EmuResults`. The default is the Wald test of its summary.
    {at, n_jobs, progress}
    pool : bool, optional
        Use the shift test, with its pool or without.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    options = named_test(method, pool, n_jobs=n_jobs, progress=progress)
    named = fits.items() if isinstance(fits, Mapping) else (("", fit) for fit in fits)
    analyses: list[tuple[str, pd.DataFrame, Any]] = []
    for name, fit in named:
        if isinstance(fit, EmuResults) and hypothesis is not None:
            fit = fit._test_one(hypothesis, None, Conditions(at=at), options)
        if not isinstance(fit, TaxonTests) or len(fit._about.answers) > 1:
            raise InputError(
                "compare_fits takes tests of one hypothesis each, or results with hypothesis=."
            )
        analyses.append((str(name), *fit._one(None)))
    if not analyses:
        raise InputError("compare_fits needs at least one analysis.")
    return side_by_side(analyses, top, exp)
