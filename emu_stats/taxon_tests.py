"""One test for each taxon, with its correction for multiple testing."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .analysis.running import combined_slices
from .arguments import PathLike, PerSample, Taxa, shared
from .errors import InputError, examples, quietly, unknown_name
from .io.atomic import require_no_input
from .report import methods_section, text
from .report.account import Account, rows_of
from .report.html import write_report
from .report.plots import common, community, forest, heatmap, scatter, style, tree
from .report.plots import taxon as taxon_plot
from .report.sentences import describe_row
from .report.spreadsheets import export_table, write_delimited, write_workbook
from .report.summaries import summarise_briefly, summarise_tests
from .study.study import Twin
from .tested import Settings, qvalues, strongest_first

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TaxonTests:
    """The outcome of `differential_abundance`, or of any test of `EmuResults`.

    Attributes
    ----------
    table : DataFrame
        Indexed by taxon. ``estimate`` and ``se`` give the log fold change: the typical one for
        a shift test, and otherwise that of the mean. ``lower`` and ``upper`` invert a shift or a
        permutation test, and are otherwise the Wald interval. All four are NaN for a joint test.
        Then come ``statistic``, ``df``, ``pvalue``, ``qvalue``, ``prevalence`` and ``flag``.
        ``one_sample`` marks a result with p <= 0.1 of which one sample or cluster gives half, and
        ``driven_by`` names it. Each test adds a few columns of its own; see :doc:`results`.

        You may sort and filter it, and add columns. Tables and figures then show your rows, while
        the q-values and the counts of tests stay those of all that were run.
    """

    def __init__(
        self, about: Account, run: Callable[[Settings], Account] | None = None, model: Any = None
    ) -> None:
        # A user may filter or replace `table`, and the account is still of all that was tested.
        self.table = about.whole.copy()
        self._about, self._run, self._model = about, run, model
        self._reruns: dict[str, TaxonTests] = {}

    @property
    def params(self) -> pd.Series:
        """The column ``estimate`` of `table`: the log fold changes."""
        return self.table["estimate"].copy()

    @property
    def bse(self) -> pd.Series:
        """The column ``se`` of `table`: the standard errors of the log fold changes."""
        return self.table["se"].copy()

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors. Only a Wald test's p-values come from them."""
        return (self.table["estimate"] / self.table["se"]).rename("tvalue")

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the intervals of the log fold changes.

        Parameters
        ----------
        alpha : float, optional
            One minus their level, which must be the one that the test was run with.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper`` of `table`.
        """
        method = self._about.method
        if method.alpha is None:
            raise InputError("The test was run with intervals=False. Run it again without that.")
        if alpha is not None and alpha != method.alpha:
            raise InputError(
                f"These are {method.interval}s. Run the test again with alpha= for another level."
            )
        return self.table[["lower", "upper"]].copy()

    def to_csv(self, path: PathLike) -> None:
        """Write `table`, and then the columns that explain it, for programs and spreadsheets.

        Parameters
        ----------
        path : path
            A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        require_no_input(path, self._about.provenance.files)
        write_delimited(export_table(self._rows, self._about), Path(path).expanduser(), ",")

    @property
    def pvalues(self) -> pd.Series:
        """The column ``pvalue`` of `table`."""
        return self.table["pvalue"].copy()

    @property
    def qvalues(self) -> pd.Series:
        """The column ``qvalue`` of `table`: the p-values, corrected for multiple testing."""
        return self.table["qvalue"].copy()

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return self._about.null()

    @property
    def community(self) -> pd.DataFrame:
        """Whether the community differs as a whole, with a row for each comparison.

        The test is like PERMANOVA, but depth cannot mislead it. It uses the same permutations as
        the taxa's tests, so it respects the same covariates, clusters and strata.

        ``r_squared`` is the share of the variation that the comparison explains, once covariates
        are allowed for, and ``r_squared_by_chance`` is what random labels would explain.
        ``statistic`` is a pseudo-F ratio, ``pvalue`` comes from so many ``permutations``, and
        ``qvalue`` corrects for the number of rows. With several ranks, the lowest is tested.

        Examples
        --------
        >>> from emu_stats import differential_abundance, example_study
        >>> counts, samples, _ = example_study()
        >>> tests = differential_abundance("~ status + age", samples, counts=counts)
        >>> list(tests.community.index)
        ['patient - control']
        """
        self._require_permutation("The test of the community")
        parts = {each.label: each for each in self._about.discoveries}
        labels = pd.Index([answer.label for answer in self._about.answers], name="comparison")
        rows = pd.DataFrame([parts[label].community for label in labels], labels)
        rows.insert(4, "qvalue", qvalues(rows["pvalue"].to_numpy(), self._about.options.correction))
        return rows.drop(columns="least_pvalue")

    @property
    def reference(self) -> pd.DataFrame:
        """What the reference of a shift test did, with a row for each comparison.

        ``share_estimate`` is the log fold change in the reference's own share of the reads, and
        ``lower`` and ``upper`` are the ends of its interval. ``taxa`` counts the taxa in it.
        ``moved`` says that its share changed more than twofold, and plainly not by chance. Changes
        against the reference then differ from changes in `shares`, and only loads or spike-ins can
        tell which are the absolute ones. ``agreement`` is the share of the common taxa that are
        within twofold of it. If it moved and that is at most a half, the table is in shares.

        A joint test has no estimate, and a test with ``load`` has no reference.

        Examples
        --------
        >>> from emu_stats import differential_abundance, example_study
        >>> counts, samples, _ = example_study()
        >>> tests = differential_abundance("~ status + age", samples, counts=counts)
        >>> tests.reference["moved"].tolist()
        [False]
        """
        self._require_shift("The reference's share")
        rows = {
            each.label: (np.nan, np.nan, np.nan, 0, False, np.nan)
            if (own := each.reference) is None
            else (own.estimate, own.lower, own.upper, own.taxa, own.moved, own.agreement)
            for each in self._about.answers
        }
        columns = ["share_estimate", "lower", "upper", "taxa", "moved", "agreement"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="comparison"), columns)

    @property
    def shares(self) -> TaxonTests:
        """The same shift tests of the taxa's shares of the reads, as with ``load="equal"``."""
        return self._against("shares")

    @property
    def typical(self) -> TaxonTests:
        """The same shift tests against the typical taxon, even where no taxon is typical."""
        return self._against("typical")

    def _against(self, basis: Literal["shares", "typical"]) -> TaxonTests:
        """Return that answer, and run it only if it is not at hand."""
        self._require_shift(f"tests.{basis}")
        about = self._about
        if all(each.relative_to == basis for each in about.answers):
            return self
        if basis not in self._reruns:
            known = [k for k in about.alternatives.values() if k.answers[0].relative_to == basis]
            if known:
                found = replace(known[0], alternatives=about.alternatives)
            elif self._run is None:
                raise InputError(
                    "A result that was pickled has no counts to test again. Run the analysis again."
                )
            else:
                with quietly():
                    found = self._run(replace(about.options, against=basis))
            self._reruns[basis] = TaxonTests(found, self._run, self._model)
        return self._reruns[basis]

    @property
    def model(self) -> Any:
        """The `EmuModel` that was tested; with several ranks, that of the lowest.

        Its ``fit`` leads on to the paper's estimates, a calibration check or a saved fit. After a
        screen, it is the model of the formula alone.

        Examples
        --------
        >>> from emu_stats import differential_abundance, example_study
        >>> counts, samples, _ = example_study()
        >>> tests = differential_abundance("~ status + age", samples, counts=counts)
        >>> tests.model.fit().converged
        True
        """
        if self._model is None:
            raise InputError("A result that was pickled has no model. Run the test again.")
        return self._model._with_rows(self.table.index)

    @property
    def abundances(self) -> pd.DataFrame:
        """The depth-adjusted reads that the figures show, with samples in rows and taxa in columns.

        Each sample's counts are scaled to the median effective depth, which is its number of reads
        as the reference sees it. So they are not whole numbers, and a zero stays a zero. With
        several comparisons, the reference is that of the first. Use them for figures and for
        models of your own, and not as ``counts``.

        Examples
        --------
        >>> from emu_stats import differential_abundance, example_study
        >>> counts, samples, _ = example_study()
        >>> tests = differential_abundance("~ status + age", samples, counts=counts)
        >>> tests.abundances.shape
        (80, 229)
        """
        about = self._about.only(self._about.answers[0])
        reads = pd.concat([each.adjusted_reads() for each in about.discoveries], axis=1)
        return reads.loc[:, self._one(about.answers[0].label, self._about.whole)[0].index]

    @classmethod
    def combine(cls, parts: Iterable[TaxonTests]) -> TaxonTests:
        """Join tests that were run on slices of the taxa, and correct them together.

        Parameters
        ----------
        parts : iterable of TaxonTests
            The same test on the same data, for different taxa. They can be pickled
            to carry them between jobs.

        Returns
        -------
        TaxonTests
            With the taxa in the model's order. If a part's `table` was filtered, the rows that it
            lost stay out of sight, but still count in the correction.
        """
        listed = list(parts)
        if not listed or not all(isinstance(part, TaxonTests) for part in listed):
            raise InputError("combine needs a list of one or more TaxonTests.")
        runs = [part._run for part in listed if part._run is not None]

        def run(options: Settings) -> Account:
            return combined_slices([each(options) for each in runs])

        about = combined_slices([part._about for part in listed])
        combined = cls(about, run if len(runs) == len(listed) else None, listed[0]._model)
        if not all(part.table.equals(part._about.whole) for part in listed):
            shown, whole = pd.concat([part._rows for part in listed]), combined._about.whole
            kept = whole.index[whole.index.isin(shown.index)]
            combined.table = shown.loc[kept].assign(qvalue=whole.loc[kept, "qvalue"])
        return combined

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of `table`, as statsmodels' test results do.

        Returns
        -------
        DataFrame
        """
        return self.table.copy()

    def summary(
        self,
        *,
        top: int | Literal["auto"] | None = "auto",
        fdr: float | None = None,
        exp: bool = False,
        title: str | None = None,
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
        title : str, optional
            The default names the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_csv``, ``as_latex`` and ``as_html``. The last two take
            ``caption``, ``label``, ``columns`` and ``notes``.
        """
        return summarise_tests(self._rows, self._about, top, exp=exp, fdr=fdr, title=title)

    @shared
    def describe(self, taxon: Hashable, comparison: str | None = None) -> str:
        """Word one result as a sentence for a manuscript.

        Parameters
        ----------
        taxon : label
            Or its short name.
        {comparison}

        Returns
        -------
        str
        """
        table, about = self._one(comparison, self._about.whole)
        row = table.iloc[[_position(taxon, table.index, about)]]
        return describe_row(row, about, _twin(taxon, table.index, about))

    def methods(self) -> str:
        """Write a paragraph for a paper's methods section, true to this analysis.

        Returns
        -------
        str
            At most 200 words before its references: the test, the data and filters, the model, the
            reference, the permutations with their seed, and the correction. What was done to the
            counts before the model saw them, other than `aggregate_taxa`, is for you to add.

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> "The test was of treated against control." in results.score_test("group").methods()
        True
        """
        return methods_section.methods(self._about)

    def to_html(self, path: PathLike, *, fdr: float = 0.1, title: str | None = None) -> None:
        """Write a report for co-authors: one page that works offline. It needs matplotlib.

        It has the finding, the cautions, the figures, a table that sorts and filters, the data
        behind the top discoveries, what was dropped, and the methods.

        Parameters
        ----------
        path : path
        fdr : float
            The largest q-value that counts as significant.
        title : str, optional
            The default names the comparison.
        """
        require_no_input(path, self._about.provenance.files)
        write_report(path, self._rows, self._about, fdr, title)

    def to_excel(self, path: PathLike, *, fdr: float = 0.1) -> None:
        """Write a supplementary workbook, in which names stay text. It needs openpyxl.

        The strongest evidence comes first. Each row has the comparison and its direction, the fold
        change with its interval, and each group's prevalence and typical share of the reads.

        Parameters
        ----------
        path : path
            It gets the sheets Results, Key and Methods, and Dropped if anything was. Where the
            reference moved, the sheet Other answer has the one that was not chosen.
        fdr : float
            The largest q-value that the stated finding counts as significant.
        """
        require_no_input(path, self._about.provenance.files)
        write_workbook(path, self._rows, self._about, fdr)

    @shared
    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        fdr: float = 0.1,
        top: int | None = 40,
        comparison: str | None = None,
        taxa: Taxa | None = None,
    ) -> Figure:
        """Plot the significant taxa with their intervals, q-values and prevalences.

        An arrow stands for an end that the data cannot set. With several comparisons, such as one
        for each cohort, each taxon's estimates stand side by side.

        Parameters
        ----------
        {ax}
        fdr : float
            The largest q-value that counts as significant.
        top : int or None
            The most taxa, strongest evidence first.
        comparison : str, optional
            Show this one alone.
        taxa : label or list of labels, optional
            Show just these, in this order, and in grey if they are not significant.

        Returns
        -------
        matplotlib.figure.Figure
        """
        wanted = None
        if taxa is not None:
            wanted = [*taxa] if isinstance(taxa, Iterable) and not isinstance(taxa, str) else [taxa]
            if not wanted:
                raise InputError("The list of taxa is empty. Name at least one.")
        if comparison is None and 1 < len(self._about.answers) <= forest.MOST_COMPARISONS:
            table, about = self._rows, self._about
            labels = table.index.get_level_values(-1).unique()
            if wanted is not None:
                wanted = [*dict.fromkeys(labels[_position(k, labels, about)] for k in wanted)]
            return forest.draw_side_by_side(table, about, partial(style.axes, ax), fdr, top, wanted)
        table, about = self._one(comparison)
        if wanted is None:
            return forest.draw(table, about, ax, fdr, top)
        rows = dict.fromkeys(_position(taxon, table.index, about) for taxon in wanted)
        return forest.draw_chosen(table.iloc[list(rows)], about, ax, fdr)

    @shared
    def plot_prevalence(
        self, ax: Axes | None = None, *, fdr: float = 0.1, comparison: str | None = None
    ) -> Figure:
        """Plot the intervals against prevalence, marking the significant taxa.

        An interval with no end is left out, unless it is a discovery's.

        Parameters
        ----------
        {ax, fdr, comparison}

        Returns
        -------
        matplotlib.figure.Figure
        """
        return scatter.prevalence(*self._one(comparison), ax, fdr)

    @shared
    def plot_volcano(
        self,
        ax: Axes | None = None,
        *,
        fdr: float = 0.1,
        comparison: str | None = None,
        labels: int = scatter.LABELS,
    ) -> Figure:
        """Plot the evidence against the fold change.

        Parameters
        ----------
        {ax, fdr, comparison}
        labels : int
            How many of the strongest discoveries to name, as far as there is room.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return scatter.volcano(*self._one(comparison), ax, fdr, labels)

    @shared
    def plot_qq(self, ax: Axes | None = None, *, fdr: float = 0.1) -> Figure:
        """Plot the p-values against those expected if every null were true.

        Parameters
        ----------
        {ax, fdr}

        Returns
        -------
        matplotlib.figure.Figure
        """
        return scatter.qq(self._rows, self._about, ax, fdr)

    @shared
    def plot_community(self, ax: Axes | None = None, *, comparison: str | None = None) -> Figure:
        """Plot the samples on the two main axes of what `community` compares.

        Depth and the covariates are taken out first, so they make no clusters. So are the levels
        of pairs, which then lie opposite each other. Lines join pairs, and a subject's visits.

        Parameters
        ----------
        {ax}
        comparison : str, optional
            Whose test to quote, and whose variable to colour by. The default is the first's
            variable, with no test.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._require_permutation("An ordination")
        answers = self._about.answers
        about = self._one(answers[0].label if comparison is None else comparison)[1]
        return community.draw(about, ax, comparison is not None or len(answers) == 1)

    @shared
    def plot_heatmap(
        self,
        ax: Axes | None = None,
        *,
        fdr: float = 0.1,
        top: int | None = 40,
        comparison: str | None = None,
    ) -> Figure:
        """Plot the discoveries in each sample, or with several comparisons, in each comparison.

        Without a discovery, the leading taxa are shown as leads.

        Parameters
        ----------
        {ax, fdr}
        top : int or None
            The most taxa, strongest evidence first.
        comparison : str, optional
            Show the samples of this one comparison.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, about = (self._rows, self._about) if comparison is None else self._one(comparison)
        return heatmap.draw(table, about, partial(style.axes, ax), fdr, top)

    @shared
    def plot_tree(
        self,
        ax: Axes | None = None,
        *,
        fdr: float = 0.1,
        top: int | None = 40,
        comparison: str | None = None,
    ) -> Figure:
        """Plot the discoveries on the taxonomy, with their ancestors, fold changes and q-values.

        It shows most after a test of several ranks, such as ``rank="all"``.

        Parameters
        ----------
        {ax, fdr}
        top : int or None
            The most discoveries, strongest evidence first.
        {comparison}

        Returns
        -------
        matplotlib.figure.Figure
        """
        return tree.draw(*self._one(comparison), partial(style.axes, ax), fdr, top)

    @shared
    def plot_taxon(
        self,
        taxon: Hashable,
        by: PerSample | None = None,
        ax: Axes | None = None,
        *,
        within: PerSample | None = None,
        percent: bool = False,
        comparison: str | None = None,
    ) -> Figure:
        """Plot one taxon in each sample: boxes for groups, and a course for each arm over time.

        After a shift test, each count is scaled to the median effective depth. Zeros lie in a band
        below the log scale, and a subject's samples are joined.

        Parameters
        ----------
        taxon : label
            Or its short name.
        by : str or array_like, optional
            The variable along the axis, such as ``"day"``. The default is the tested one.
        {ax}
        within : str or array_like, optional
            A study or a site. Each gets a panel of a new figure.
        percent : bool
            Draw the taxon's plain percentage of each sample's reads, as an answer in shares does.
        comparison : str, optional
            The default is the one with the strongest evidence for this taxon.

        Returns
        -------
        matplotlib.figure.Figure
        """
        whole, several = self._about.whole, len(self._about.answers) > 1
        if comparison is None and several:
            taxa = whole.index.get_level_values(-1)
            label = (each := taxa.unique())[_position(taxon, each, self._about)]
            comparison = strongest_first(whole[taxa.isin([label])]).index[0][0]
        table, about = self._one(comparison, whole)
        label = table.index[position := _position(taxon, table.index, about)]
        data, name = about.data_of(label), about.names[label]
        remarks = [about.answers[0].words.title] if several else []
        if qvalue := text.pvalue(table["qvalue"].iloc[position]):
            remarks.append(f"q = {qvalue}")
        if data.shown and by is None:
            remarks.append(data.shown)
        if not about.provenance.converged:
            remarks.append("FIT NOT CONVERGED")
        remark = "; ".join(remarks)
        if within is not None:
            return taxon_plot.draw_panels(
                data.in_panels(label, by, within, percent), name, remark, ax
            )
        font = common.font_style(name, label, about)
        return taxon_plot.draw(data.of([label], by, percent=percent)[0], name, remark, ax, font)

    @property
    def _rows(self) -> pd.DataFrame:
        """The user's rows of `table`, with any columns that were dropped put back."""
        table, whole = self.table, self._about.whole
        if table.index.equals(whole.index) and whole.columns.isin(table.columns).all():
            return table
        if table.index.nlevels != whole.index.nlevels or not table.index.isin(whole.index).all():
            raise InputError(
                "The index of table no longer names the tests. Sort or filter its rows and add "
                "columns as you like, but keep the index, or edit a copy from summary_frame()."
            )
        dropped = whole.columns.difference(table.columns, sort=False)
        return table.assign(**{name: whole.loc[table.index, name].array for name in dropped})

    def _require_shift(self, subject: str) -> None:
        if not self._about.method.typical:
            raise InputError(
                f"{subject} comes from a shift test, and not from the {self._about.method.name}. "
                "Use differential_abundance or shift_test."
            )

    def _require_permutation(self, subject: str) -> None:
        if not self._about.discoveries[0].permuted:
            raise InputError(
                f"{subject} needs permutations, and the {self._about.method.name} has none. Use "
                "differential_abundance, shift_test or permutation_test."
            )

    def _one(
        self,
        comparison: str | None,
        table: pd.DataFrame | None = None,
    ) -> tuple[pd.DataFrame, Account]:
        """Return the rows and the facts of a single comparison."""
        answers = {answer.label: answer for answer in self._about.answers}
        if comparison is None and len(answers) > 1:
            raise InputError(f"Choose a comparison= among {examples(answers, 20)}.")
        label = next(iter(answers)) if comparison is None else comparison
        if label not in answers:
            raise unknown_name("comparison", label, answers)
        rows = rows_of(self._rows if table is None else table, label)
        return rows, self._about.only(answers[label])

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the answers, and not the counts behind them."""
        return vars(self) | {"_about": self._about.kept(), "_run": None, "_model": None}

    def __copy__(self) -> TaxonTests:
        """Keep the counts, which a pickle would not."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict[int, Any]) -> TaxonTests:
        """Copy `table`, which is all that can change."""
        copied = self.__copy__()
        copied.table = self.table.copy()
        copied._reruns = deepcopy(self._reruns, memo)
        return copied

    def __repr__(self) -> str:
        """Show the discoveries, as fold changes."""
        return summarise_briefly(self._rows, self._about).as_text()

    def _repr_html_(self) -> str:
        return summarise_briefly(self._rows, self._about)._repr_html_()


def _position(taxon: Hashable, labels: pd.Index, about: Account) -> int:
    """Find a row by its taxon's label or name."""
    names: dict[Hashable, int] = {about.names[label]: k for k, label in enumerate(labels)}
    known = names | {label: k for k, label in enumerate(labels)}
    if taxon in known:
        return known[taxon]
    if (twin := _twin(taxon, labels, about)) is None:
        raise unknown_name("tested taxon", taxon, names)
    return known[twin.child]


def _twin(taxon: Hashable, labels: pd.Index, about: Account) -> Twin | None:
    """Find a taxon that has no row, since it was tested as its only child."""
    if taxon in labels or taxon in about.names.values():
        return None
    twins = (each for label, each in about.provenance.twins.items() if taxon in (label, each.name))
    return next((each for each in twins if each.child in labels), None)
