"""Fold changes at new values of the covariates."""

import pandas as pd

from .arrays import Array
from .errors import count_of, require_probability
from .glm.centred_fit import CentredFit, contrast_estimates
from .glm.estimand import half_widths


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
