"""One test for each taxon, with its correction for multiple testing."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd
from statsmodels.iolib.summary import Summary

from .exceptions import InputError, examples, unknown_name
from .inference.corrections import qvalues
from .output.context import Context
from .output.plots import tests as plots
from .output.tables.sentences import describe_row
from .output.tables.summaries import summarise_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TaxonTests:
    """The outcome of `EmuResults.score_test`, `EmuResults.wald_test` or their pairwise forms.

    Attributes
    ----------
    table : DataFrame
        Indexed by taxon. ``estimate``, ``se``, ``lower`` and ``upper`` give the log
        fold change and its 95% Wald interval, and are NaN for a joint test. Then come
        ``statistic``, ``df``, ``pvalue``, ``qvalue``, ``prevalence`` and ``flag``.
        Score tests add ``converged`` and ``loglike_drop``, the fall in the augmented
        counts' log-likelihood from the estimate to the null fit.
    """

    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        self.table = table.assign(qvalue=qvalues(table["pvalue"].to_numpy(), context.correction))
        self._context = context

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return self._context.null

    @classmethod
    def combine(cls, parts: Iterable["TaxonTests"]) -> "TaxonTests":
        """Join tests that were run on slices of the taxa, and correct them together.

        Parameters
        ----------
        parts : iterable of TaxonTests
            The same test on the same data, for different taxa. They can be pickled
            to carry them between jobs.

        Returns
        -------
        TaxonTests
            With the taxa in the model's order.
        """
        listed = list(parts)
        if not listed or not all(isinstance(part, TaxonTests) for part in listed):
            raise InputError("combine needs a list of one or more TaxonTests.")
        context = listed[0]._context
        for part in listed:
            if (difference := context.difference(part._context)) is not None:
                raise InputError(f"These tests cannot be combined: they differ in {difference}.")
        table = pd.concat([part.table for part in listed])
        if table.index.has_duplicates:
            repeated = table.index[table.index.duplicated()].get_level_values("taxon").unique()
            raise InputError(f"The slices overlap, in {examples(repeated)}. Test each taxon once.")
        order = pd.Index(context.taxa).get_indexer(table.index.get_level_values("taxon"))
        if table.index.nlevels > 1:
            labels = pd.Index([question.label for question in context.questions])
            order += len(context.taxa) * labels.get_indexer(table.index.get_level_values(0))
        return cls(table.iloc[order.argsort()], context)

    def summary(
        self,
        *,
        top: int | Literal["auto"] | None = "auto",
        fdr: float | None = None,
        exp: bool = False,
    ) -> Summary:
        """Tabulate the tests, strongest evidence first.

        Parameters
        ----------
        top : int, "auto" or None
            The most rows; None shows all. With `fdr`, the default shows all that pass.
        fdr : float, optional
            Show only the taxa whose q-value is at most this.
        exp : bool
            Show fold changes in place of their logs.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        return summarise_tests(self.table, self._context, top, exp, fdr)

    def describe(self, taxon: Hashable, comparison: str | None = None) -> str:
        """Word one result as a sentence for a manuscript.

        Parameters
        ----------
        taxon : label
        comparison : str, optional
            Which pair, for pairwise tests.

        Returns
        -------
        str
        """
        table, context = self._one(comparison)
        if taxon not in table.index:
            raise unknown_name("tested taxon", taxon, table.index)
        return describe_row(taxon, table.loc[taxon], context)

    def plot_forest(
        self,
        ax: "Axes | None" = None,
        *,
        fdr: float = 0.1,
        top: int | None = 40,
        comparison: str | None = None,
    ) -> "Figure":
        """Plot the significant taxa with their Wald intervals, coloured by prevalence.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is a new figure.
        fdr : float
            The largest q-value that counts as significant.
        top : int or None
            The most taxa, strongest evidence first.
        comparison : str, optional
            Which pair, for pairwise tests.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.forest(*self._one(comparison), ax, fdr, top)

    def plot_prevalence(
        self, ax: "Axes | None" = None, *, fdr: float = 0.1, comparison: str | None = None
    ) -> "Figure":
        """Plot every Wald interval against prevalence, marking the significant taxa.

        Parameters
        ----------
        ax, fdr, comparison
            As in `plot_forest`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.prevalence(*self._one(comparison), ax, fdr)

    def plot_volcano(
        self, ax: "Axes | None" = None, *, fdr: float = 0.1, comparison: str | None = None
    ) -> "Figure":
        """Plot the evidence against the fold change.

        Parameters
        ----------
        ax, fdr, comparison
            As in `plot_forest`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.volcano(*self._one(comparison), ax, fdr)

    def plot_qq(self, ax: "Axes | None" = None, *, fdr: float = 0.1) -> "Figure":
        """Plot the p-values against those expected if every null were true.

        Parameters
        ----------
        ax, fdr
            As in `plot_forest`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.qq(self.table, self._context, ax, fdr)

    def _one(self, comparison: str | None) -> tuple[pd.DataFrame, Context]:
        """Return the rows and the context of a single comparison."""
        questions = {question.label: question for question in self._context.questions}
        if comparison is None and len(questions) > 1:
            raise InputError(f"Choose a comparison= among {examples(questions, 20)}.")
        label = next(iter(questions)) if comparison is None else comparison
        if label not in questions:
            raise unknown_name("comparison", label, questions)
        table = self.table.xs(label) if self.table.index.nlevels > 1 else self.table
        return table, replace(self._context, questions=[questions[label]])

    def __repr__(self) -> str:
        """Show the summary."""
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def single_comparison(tests: object) -> tuple[pd.DataFrame, Context] | None:
    """Give the layers above the table and the context of tests of one hypothesis, if they are."""
    if isinstance(tests, TaxonTests) and len(tests._context.questions) == 1:
        return tests._one(None)
    return None
