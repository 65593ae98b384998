"""What a fit's methods return: predictions, influence and the check of calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from .analysis.calibration import LEVELS, judge, replicate_table
from .arguments import HypothesisLike, Terms, Values, shared
from .arrays import Array
from .errors import count_of, require_probability
from .glm import influence
from .glm.centred_fit import CentredFit, contrast_estimates
from .glm.estimand import half_widths
from .hypotheses.conditions import Conditions
from .report.account import Account
from .report.plots import scatter
from .report.summaries import summarise_calibration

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

    def __init__(self, pvalues: Array, qvalues: Array, about: Account) -> None:
        self.table: pd.DataFrame = replicate_table(pvalues, qvalues)
        self._pvalues, self._about = pvalues, about

    @property
    def verdict(self) -> str:
        """Whether the test holds on this table, in words."""
        return judge(self.table, self._about.method.name, self._about.method.kind)

    def summary(self) -> Summary:
        """Give the rates beside those of a valid test, and the verdict.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summarise_calibration(self.table, self.verdict, self._about, LEVELS)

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
        The values are the jackknife's own deletions, over its errors. Under another covariance,
        they are the sandwich's contributions, and each above 0.2 comes from a refit of that taxon.

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> most_influential = results.get_influence().dfbetas("group").abs().idxmax()
        >>> len(most_influential)
        20
        """
        return influence.dfbetas(self._centred.single(hypothesis, "dfbetas", Conditions(at=at)))

    def summary_frame(self, terms: Terms | None = None) -> pd.DataFrame:
        """Say how much each sample or cluster moves the taxa, over all of them.

        Parameters
        ----------
        terms : str or list of str, optional
            Design columns, terms or variables. The default is those of the fit's summary.

        Returns
        -------
        DataFrame
            A row for each sample, or each cluster. For each design column, ``dfb_<column>`` is the
            root mean square of its `dfbetas` over the taxa, and ``taxa_<column>`` counts the taxa
            that it moves by more than a standard error.
        """
        found = {}
        for estimand in (self._centred.columns[k] for k in self._centred.select(terms)):
            moves, name = influence.dfbetas(estimand), estimand.hypothesis.label
            found[f"dfb_{name}"] = (moves**2).mean(axis=1) ** 0.5
            found[f"taxa_{name}"] = (moves.abs() > 1).sum(axis=1)
        return pd.DataFrame(found)

    def __repr__(self) -> str:
        """Give the sizes, and say where the numbers are."""
        study = self._centred.study
        sizes = f"{count_of(study.units, study.unit_name)} on {count_of(len(study.taxa), 'taxon')}"
        return f"<Influence of {sizes}; see summary_frame() and dfbetas()>"


class Prediction:
    """The outcome of `EmuResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : DataFrame
        The log fold changes and their standard errors, with the new rows in rows and taxa in
        columns.
    """

    def __init__(self, centred: CentredFit, contrasts: Array, rows: pd.Index) -> None:
        estimates, errors, self._df = contrast_estimates(centred, contrasts)
        self.predicted_mean = pd.DataFrame(estimates, rows.copy(), centred.study.taxa.copy())
        self.se_mean = pd.DataFrame(errors, rows.copy(), centred.study.taxa.copy())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of the log fold changes.

        Parameters
        ----------
        alpha : float
            One minus their level.

        Returns
        -------
        DataFrame
            Indexed by row and taxon, with the columns ``lower`` and ``upper``.
        """
        ends = self.summary_frame(alpha)[["mean_ci_lower", "mean_ci_upper"]]
        return ends.set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the log fold changes with their errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals, which hold at each row alone.

        Returns
        -------
        DataFrame
            Indexed by row and taxon, with the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and
            ``mean_ci_upper``.
        """
        require_probability("alpha", alpha)
        mean, se = self.predicted_mean.to_numpy().ravel(), self.se_mean.to_numpy().ravel()
        width = half_widths(se, self._df.ravel(), alpha)
        index = pd.MultiIndex.from_product(
            [self.predicted_mean.index.to_flat_index(), self.predicted_mean.columns],
            names=["row", "taxon"],
        )
        columns = {
            "mean": mean,
            "mean_se": se,
            "mean_ci_lower": mean - width,
            "mean_ci_upper": mean + width,
        }
        return pd.DataFrame(columns, index)

    def __repr__(self) -> str:
        """Give the sizes, and say where the numbers are."""
        rows, taxa = self.predicted_mean.shape
        return (
            f"<Prediction of {count_of(taxa, 'taxon')} at {count_of(rows, 'row')}; see "
            f"summary_frame()>"
        )
