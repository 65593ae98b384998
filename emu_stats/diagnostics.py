"""The results of checks on a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from .arguments import (
    HypothesisLike,
    Values,
    shared,
)
from .core.algebra.arrays import Array
from .inference.diagnostics import influence
from .inference.diagnostics.calibration import judge, replicate_table
from .inference.questions.centred_fit import CentredFit
from .output.plots import scatter
from .output.tables.summaries import summarise_calibration
from .output.wording.table_facts import TableFacts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Calibration:
    """The outcome of `EmuResults.check_calibration`.

    Attributes
    ----------
    table : DataFrame
        A row for each replicate: ``tested``, the taxa with a p-value; the shares
        ``below_0.05``, ``below_0.01`` and ``below_0.001``; and ``discoveries``, by
        Benjamini-Hochberg at 0.1, all of which are false.
    """

    def __init__(self, pvalues: Array, about: TableFacts, method: str, qvalues: Array) -> None:
        self.table: pd.DataFrame = replicate_table(pvalues, qvalues)
        self._pvalues, self._about, self._method = pvalues, about, method

    @property
    def verdict(self) -> str:
        """Whether the test holds on this table, in words."""
        return judge(self.table, self._about.method.name, self._method)

    def summary(self) -> Summary:
        """Give the rates beside those of a valid test, and the verdict.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summarise_calibration(self.table, self.verdict, self._about)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the p-values against those of a valid test, a line for each replicate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return scatter.calibration(self._pvalues, self._about, ax)

    def __repr__(self) -> str:
        """Show the summary."""
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Influence:
    """The outcome of `EmuResults.get_influence`."""

    def __init__(self, centred: CentredFit) -> None:
        self._centred = centred

    @shared
    def dfbetas(self, hypothesis: HypothesisLike, *, at: Values | None = None) -> pd.DataFrame:
        """Return each estimate less what it would be without a sample, in standard errors.

        Parameters
        ----------
        hypothesis : str or array_like
            One coefficient or contrast.
        {at}

        Returns
        -------
        DataFrame
            Samples by taxa, or clusters by taxa if the model has any. A positive value means
            that the sample raises the estimate. It is NaN for a reference taxon, and where the
            contrast cannot be estimated without that sample.

        Notes
        -----
        Small values are the sandwich's contributions. Those understate a large move, so each value
        above 0.2 comes from a refit of that taxon, with the sample effects held fixed. With
        ``cov_type="HC3"``, the values are the jackknife's own deletions, over its errors.

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> most_influential = results.get_influence().dfbetas("group").abs().idxmax()
        >>> len(most_influential)
        20
        """
        return influence.dfbetas(self._centred.single(hypothesis, "dfbetas", at))
