"""The figure of a calibration check."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.algebra.arrays import Array
from ..context import Context
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def qq(pvalues: Array, context: Context, ax: "Axes | None") -> "Figure":
    """Draw each replicate's p-values (replicates, J), and all of them pooled."""
    figure, ax = style.axes(ax, style.SQUARE)
    pooled = np.sort(pvalues[~np.isnan(pvalues)])
    for k, row in enumerate(pvalues):
        row = np.sort(row[~np.isnan(row)])
        ax.plot(
            style.expected_evidence(len(row)), style.evidence(row), color=style.LOWER, lw=0.6,
            alpha=0.4, label=None if k else "one replicate",
        )  # fmt: skip
    expected = style.expected_evidence(len(pooled))
    ax.plot(expected, style.evidence(pooled), color="black", lw=1.3, label="all replicates")
    ax.axline((0, 0), slope=1, color=style.HIGHER, lw=0.9, ls="--", label="limit of a valid test")
    style.qq_labels(ax)
    style.legend(ax)
    style.title(ax, "With shuffled labels", context.method.name)
    return figure
