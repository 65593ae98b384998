"""Names beside points, each in the nearest place where it covers no other."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.algebra.arrays import Array
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the room kept around a name, and the spacing of the places that are tried.
MARGIN, STEP = 1.5, 3.0
# What it costs, as points of distance, to cover a data point, and to cross a name with a line.
COVERING, CROSSING = 45.0, 90.0
# Crowded points are thinned to one in a square of this size before they are counted.
CELL = 3.0
_ALONG = np.linspace(0, 1, 30)[:, None, None]


def label_points(ax: "Axes", points: Array, names: dict[int, str]) -> None:
    """Name some of the points (k, 2), in order. One that finds no free place is left unnamed."""
    if not names:
        return
    style.settle(ax)
    scale = 72 / ax.figure.dpi
    spots, frame = ax.transData.transform(points) * scale, ax.bbox.get_points() * scale
    crowd = np.unique(np.round(spots[np.isfinite(spots).all(axis=1)] / CELL), axis=0) * CELL
    taken: list[Array] = []
    lines = np.empty((0, 2))
    for k, name in names.items():
        note = ax.annotate(
            name, tuple(points[k]), (0, 0), textcoords="offset points", fontsize=style.SMALL - 0.5,
            ha="center", va="center", parse_math=False, zorder=6, in_layout=False,
        )  # fmt: skip
        half = np.array(note.get_window_extent().size) * scale / 2 + MARGIN
        sides = (np.arange(a + h, b - h, STEP) for a, b, h in zip(*frame, half, strict=True))
        centres = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        ends = np.clip(spots[k], centres - half, centres + half)
        cost = np.linalg.norm(ends - spots[k], axis=1)
        # The crowd is below, where a long line is hard to follow.
        cost += 2 * np.maximum(spots[k, 1] - ends[:, 1], 0)
        cost += COVERING * (_inside(crowd, centres, half + 1) + _inside(lines, centres, half))
        path = spots[k] + _ALONG * (ends - spots[k])
        for low, high in taken:
            cost += CROSSING * ((path > low) & (path < high)).all(axis=2).any(axis=0)
            cost[((centres + half > low) & (centres - half < high)).all(axis=1)] = np.inf
        if not np.isfinite(cost).any():
            note.remove()
            continue
        best = cost.argmin()
        note.set_position(tuple(centres[best] - spots[k]))
        taken.append(np.array([centres[best] - half, centres[best] + half]))
        lines = np.vstack([lines, path[:, best]])
        leader = ax.transData.inverted().transform(path[[0, -1], best] / scale)
        ax.plot(*leader.T, color=style.GUIDE, lw=0.35, zorder=2, scalex=False, scaley=False)


def _inside(points: Array, centres: Array, half: Array) -> Array:
    """Count the points (k, 2) within each box."""
    across = np.abs(centres[:, :1] - points[:, 0]) < half[0]
    return (across & (np.abs(centres[:, 1:] - points[:, 1]) < half[1])).sum(axis=1)
