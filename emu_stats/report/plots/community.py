"""The samples on the two main axes of the community."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError
from ..account import Account
from ..figure_data import NotKeptError
from ..layout import Layout, spoken_levels
from ..sentences import community_finding
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (4.4, 4.4)
# An ellipse needs this many samples, and holds this share of a normal cloud.
FEWEST_FOR_AN_ELLIPSE, ELLIPSE_SHARE = 8, 0.8


def draw(about: Account, ax: "Axes | None", with_test: bool) -> "Figure":
    """Draw the ordination of a single question, with its test or without."""
    data = about.discoveries[-1]
    if data.ordination is None:
        raise NotKeptError
    if data.layout is None:
        raise InputError("The test has no variable to colour the samples by. Use a formula.")
    points, shares = data.ordination
    figure, ax = style.axes(ax, SIZE)
    layout = (
        data.layout if with_test or about.family.all_levels is None else about.family.all_levels
    )
    _join(ax, points, layout)
    _samples(ax, points, layout)
    for which, number, share in zip("xy", (1, 2), shares, strict=True):
        style.label(ax, which, f"Axis {number} ({share:.1%} of the variation)")
    ax.set_aspect("equal", adjustable="datalim")
    style.legend_below(ax)
    detail = "depth and covariates taken out"
    if any(line.get_gid() == "ellipse" for line in ax.lines):
        detail += f"; ellipses hold {ELLIPSE_SHARE:.0%}"
    if with_test:
        detail = f"whole community: {community_finding(data.community)}; {detail}"
    style.title(
        ax,
        (about.answers[0].words.title if with_test else "The community")
        + "".join(f", by {rank}" for rank in list(about.provenance.ranks)[-1:]),
        detail,
    )
    return figure


def _join(ax: "Axes", points: Array, layout: Layout) -> None:
    """Join a unit's samples in their order, and those at one position to their middle."""
    if layout.units is None:
        return
    frame = pd.DataFrame(points).assign(unit=layout.units, at=layout.along.positions)
    middles = frame.groupby(["unit", "at"])
    line: dict[str, Any] = {"color": style.OTHER, "lw": 0.4, "zorder": 1, "gid": "unit"}
    for _, path in middles.mean().groupby("unit"):
        if len(path) > 1:
            ax.plot(path[0], path[1], **line)
    spokes = np.stack([points, middles.transform("mean"), np.full(points.shape, np.nan)], axis=1)
    if len(spokes := spokes[middles[0].transform("size") > 1]):
        ax.plot(*spokes.reshape(-1, 2).T, alpha=0.4, **line)


def _samples(ax: "Axes", points: Array, layout: Layout) -> None:
    """Colour by the arms, or failing those by the variable. The other gives shapes, or shades."""
    along, arms, _ = layout
    dots: dict[str, Any] = {
        "s": float(np.clip(2000 / len(points), 7, 28)),
        "linewidths": 0.5,
        "zorder": 3,
    }
    if along.levels is None:
        scale: dict[str, Any] = {
            "vmin": along.positions.min(),
            "vmax": along.positions.max(),
            "cmap": "viridis",
        }
        for k, name in enumerate(spoken_levels(arms) if arms else [""]):
            rows, shape = (arms.positions == k) if arms else slice(None), style.group_marker(k)
            shaded = ax.scatter(
                points[rows, 0],
                points[rows, 1],
                c=along.positions[rows],
                marker=shape,
                **scale,
                **dots,
            )
            ax.plot([], shape, color=style.GUIDE, ms=4, label=style.legend_label(name))
        style.colour_bar(ax, shaded, along.name)
        return
    for a, arm in enumerate(spoken_levels(arms) if arms else [""]):
        for k, level in enumerate(spoken_levels(along)):
            rows = (along.positions == k) & (arms.positions == a if arms else True)
            if not rows.any():
                continue
            colour = style.group_colour(a if arms else k)
            label = f"{arm}, {level}" if arm else level
            ax.scatter(
                points[rows, 0],
                points[rows, 1],
                marker=style.group_marker(k),
                alpha=0.8,
                facecolors="white" if arms and not k else colour,
                edgecolors=colour,
                label=style.legend_label(f"{label} ({rows.sum():,})"),
                **dots,
            )
            if arms is None and rows.sum() >= FEWEST_FOR_AN_ELLIPSE:
                ax.plot(*_ellipse(points[rows]), color=colour, lw=0.8, zorder=4, gid="ellipse")


def _ellipse(points: Array) -> Array:
    sizes, vectors = np.linalg.eigh(np.cov(points.T))
    angles, radius = np.linspace(0, 2 * np.pi, 90), np.sqrt(-2 * np.log1p(-ELLIPSE_SHARE))
    circle = radius * np.array([np.cos(angles), np.sin(angles)])
    return points.mean(axis=0)[:, None] + vectors * np.sqrt(np.maximum(sizes, 0)) @ circle
