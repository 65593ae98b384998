"""The change in the reference's own share of the reads.

A sample's effective depth is in proportion to the reference's reads in it. So its log, less the log
of the sample's total, is the reference's log share. With ``y`` that, and ``x`` the labels, both
along the comparison's `Units`::

    b = x'y / x'x        V = sum_i (x_i (y_i - x_i b) / (df_i - x_i^2 / x'x))^2 / (x'x)^2

``V`` is the HC3 variance. See "The reference's share" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..permutation.units import Units
from .noise import LEAST_DF
from .preprocessing import Preprocessed
from .reference import FinalReference

# Statistic: a reference has moved if its share changed by more than this between the two sides, and
# is significant at this level.
MOVED, PLAINLY = np.log(2), 0.05


class ShareChange(NamedTuple):
    """A log change for each unit of the tested variable, whose sides are a ``span`` apart."""

    estimate: float
    error: float
    df: float
    span: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the ends of a t interval."""
        width = -special.stdtrit(self.df, alpha / 2) * self.error
        return float(self.estimate - width), float(self.estimate + width)

    @property
    def moved(self) -> bool:
        """Whether the change is more than twofold, and plainly not by chance."""
        lower, upper = self.interval(PLAINLY)
        return bool(abs(self.estimate * self.span) > MOVED and (lower > 0 or upper < 0))


def reference_share(data: Preprocessed, reference: FinalReference) -> ShareChange:
    """Estimate the change along a single direction."""
    comparison = data.table.comparison
    units, shares = Units.of(comparison), data.table.depths - np.log(data.totals)
    x, y = units.reduce(np.column_stack([comparison.x, comparison.residual(shares[:, None])])).T
    slope, leverages = x @ y / (x @ x), x * x / (x @ x)
    left = units.df - leverages
    pulls = x * (y - x * slope) / np.maximum(left, LEAST_DF) / (x @ x)
    # Satterthwaite's rule, for units of equal variance.
    df = min(left.sum(), 1 / (leverages @ leverages) - 1)
    error = np.sqrt(pulls @ pulls + reference.error[0] ** 2) if left.sum() > 0.5 else np.inf
    return ShareChange(
        estimate=float(slope + reference.change[0]),
        error=float(error),
        df=float(max(1, df)),
        span=float(comparison.spans[0]),
    )
