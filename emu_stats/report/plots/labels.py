"""Names beside their points, each in the nearest free place."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array, Mask
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the spacing of the places that are tried, and the room kept around a name.
GRID, CLEARANCE = 2.0, 2.0
# In points: the room between two names, across and up.
BETWEEN = np.array([6, 0.5])
# A leader is tested for crossings at this many points, and only so many points are avoided.
LEADER_POINTS, MOST_AVOIDED = 40, 1000


def label_points(
    ax: "Axes", points: Array, names: Sequence[tuple[str, str]], others: Array
) -> None:
    """Write ``names``, each with its font style, for points (k, 2), as far as there is room.

    No name covers another, a leader or any of the ``others``, and no leader crosses a name or
    another leader.
    """
    style.settle(ax)
    scale = 72 / ax.figure.dpi
    size, origin = np.array(ax.bbox.size) * scale, np.array(ax.bbox.p0) * scale
    anchors, others = (ax.transData.transform(each) * scale - origin for each in (points, others))
    avoided = np.unique(others[np.isfinite(others).all(axis=1)].round(), axis=0)
    avoided = avoided[np.argsort(-avoided[:, 1])[:MOST_AVOIDED]]
    grid = np.stack(np.meshgrid(*(np.arange(0, end, GRID) for end in size)), axis=2).reshape(-1, 2)
    boxes: list[tuple[Array, Array]] = []
    leaders: list[tuple[Array, Array]] = []
    for anchor, (name, font) in zip(anchors, names, strict=True):
        text = ax.text(0, 0, name, size=style.SMALL - 0.5, ha="center", va="center", style=font)
        text.set(parse_math=False, in_layout=False, transform=ax.transAxes)
        half = np.array(text.get_window_extent().size) * scale / 2
        places = grid[((grid > half + 1) & (grid < size - half - 1)).all(axis=1)]
        ends = np.clip(anchor, places - half - 1, places + half + 1)
        free = ~_covers(places, half + CLEARANCE, avoided)
        places, ends, free = places[free], ends[free], free[free]
        for middle, extent in boxes:
            free &= ~_covers(places, half + extent + BETWEEN, middle[None])
            free &= ~_covers(middle[None], extent + 0.5, _along(anchor, ends))
        for start, end in leaders:
            free &= ~_covers(places, half + 1, _along(start, end[None])[0])
            free &= ~_crossing(anchor, ends, start, end)
        if not free.any():
            text.remove()
            continue
        best = np.flatnonzero(free)[np.linalg.norm(ends[free] - anchor, axis=1).argmin()]
        text.set_position(tuple(places[best] / size))
        boxes.append((places[best], half))
        leaders.append((anchor, ends[best]))
        line = ax.transData.inverted().transform((np.array(leaders[-1]) + origin) / scale)
        ax.plot(*line.T, c=style.MUTED, lw=0.35, scalex=False, scaley=False, gid="leader")


def _along(start: Array, ends: Array) -> Array:
    """Return points (k, LEADER_POINTS, 2) on the lines to ``ends`` (k, 2)."""
    return start + np.linspace(0, 1, LEADER_POINTS)[:, None] * (ends - start)[:, None]


def _covers(middles: Array, half: Array, points: Array) -> Mask:
    """Say which boxes (k,) hold any of the points (m, 2), or of their own (k, m, 2)."""
    x, y = (np.abs(middles[:, None, k] - points[..., k]) < half[k] for k in (0, 1))
    return (x & y).any(axis=1)


def _crossing(start: Array, ends: Array, first: Array, second: Array) -> Mask:
    """Say which lines from ``start`` to ``ends`` (k, 2) cross that between two points."""

    def turn(a: Array, b: Array, c: Array) -> Array:
        return (b - a)[..., 0] * (c - a)[..., 1] - (b - a)[..., 1] * (c - a)[..., 0]

    apart = turn(start, ends, first) * turn(start, ends, second) < 0
    return apart & (turn(first, second, start) * turn(first, second, ends) < 0)
