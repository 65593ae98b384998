"""Names in a staircase above the points, where no name or line can cross another."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.algebra.arrays import Array, Indices
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the height of a step, of the band in which lines fan out, and the gap between lines.
STEP, BAND, GAP = 8.0, 16.0, 4.0
# The names may take this share of the axes' height.
MOST_ROOM = 0.6


def label_points(ax: "Axes", points: Array, names: list[str], top: float) -> None:
    """Name the first of the points (k, 2), as many as fit, in new room above the height ``top``.

    Each line rises from its point, fans out, and rises again to the end of its name. A name
    reaches back over the lower steps only.
    """
    style.settle(ax)
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    count = int(np.clip((MOST_ROOM * height - BAND) // STEP, 0, len(names)))
    if not count:
        return
    base = height - BAND - STEP * count
    ax.set_ylim(0, top * height / base)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= top])
    ax.spines["left"].set_bounds(0, top)
    for line in ax.findobj(lambda artist: artist.get_gid() == "no change"):
        line.set(ydata=[0, base / height])
    options = {"size": style.SMALL - 0.5, "va": "center", "parse_math": False, "in_layout": False}
    texts = [ax.text(0, 0, name, options) for name in names[:count]]
    lengths = np.array([each.get_window_extent().width for each in texts]) * 72 / ax.figure.dpi
    left, right = ax.get_xlim()
    across = (points[:count, 0] - left) / (right - left) * width
    # The names reach left from lines on the right, or the other way round.
    stairs = [_stairs(x, lengths, width) for x in (across, width - across)]
    mirrored = bool(stairs[1][2] < stairs[0][2])
    order, feet, _ = stairs[mirrored]
    side, feet = (-1, width - feet) if mirrored else (1, feet)
    for step, (k, foot) in enumerate(zip(order, feet, strict=True)):
        x = left + (foot - side * np.array([0, 1.5, 2.5])) / width * (right - left)
        fanned, y = top * (base + BAND + STEP * np.array([-0.3, step + 0.5])) / base
        texts[k].set(position=(x[2], y), ha="left" if mirrored else "right")
        path = [points[k], (points[k, 0], top), (x[0], fanned), (x[0], y), (x[1], y)]
        ax.plot(
            *np.transpose(path), c=style.MUTED, lw=0.35, scalex=False, scaley=False, gid="leader"
        )


def _stairs(across: Array, lengths: Array, width: float) -> tuple[Indices, Array, float]:
    """Return the points from left to right, where each one's line rises, and the total detour."""
    order, gaps = across.argsort(kind="stable"), GAP * np.arange(len(across))
    least = np.maximum(across, lengths + GAP + 1)[order]
    feet = np.minimum(np.maximum.accumulate(least - gaps), width - 1 - gaps[-1]) + gaps
    return order, feet, float(np.abs(feet - across[order]).sum())
