"""What all figures share: sizes, colours, titles and fold-change axes."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import optional_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches: one column of a journal, and one and a half. Text is in points at that size.
COLUMN, WIDE = 3.5, 5.3
SQUARE = (COLUMN, COLUMN)
SMALL, TEXT, TITLE = 6.5, 7.5, 9
# Okabe and Ito's vermilion and blue, which readers with any colour vision can tell apart.
HIGHER, LOWER, OTHER, GUIDE = "#d55e00", "#0072b2", "#b3b3b3", "#555555"
MUTED = "#888888"
# Groups take the rest of that palette in turn, and a shape each, for print in grey.
_GROUP_COLOURS = (LOWER, HIGHER, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999933")
GROUP_MARKERS = "o^sDvP*"
EVIDENCE = "\u2212log\u2081\u2080 p"

# Gives `axes` of a size that a figure knows only once it has chosen its rows.
AxesMaker = Callable[[tuple[float, float]], "tuple[Figure, Axes]"]


def pyplot() -> Any:
    """Import pyplot, or say what to install."""
    return optional_import("matplotlib.pyplot", "plot", "Plotting")


def axes(ax: "Axes | None", size: tuple[float, float]) -> "tuple[Figure, Axes]":
    """Style the given axes, or those of a new figure."""
    chosen: Any = ax or pyplot().subplots(figsize=size, dpi=150, layout="constrained")[1]
    chosen.spines[["top", "right"]].set_visible(False)
    chosen.tick_params(labelsize=TEXT)
    return chosen.figure.figure, chosen


def characters(ax: "Axes", size: float, side: int = 0) -> int:
    """Guess how many characters fit along the width of the axes, or with ``side`` 1 the height."""
    inches = ax.get_position().size[side] * ax.figure.bbox.size[side] / ax.figure.dpi
    return max(16, int(inches * 72 / (0.53 * size)))


def settle(ax: "Axes") -> None:
    """Lay the figure out now, so that sizes on the page are known."""
    ax.figure.figure.draw_without_rendering()  # type: ignore[union-attr]


def group_colour(number: int) -> str:
    """Return the colour of a group."""
    return _GROUP_COLOURS[number % len(_GROUP_COLOURS)]


def group_marker(number: int) -> str:
    """Return the shape of a group. With its colour, it tells 56 groups apart."""
    return GROUP_MARKERS[number % len(GROUP_MARKERS)]


def colour_bar(ax: "Axes", mapped: Any, text: str) -> Any:
    """Add a slim key to a scale of colours, at the right."""
    bar = ax.figure.colorbar(mapped, cax=ax.inset_axes((1.03, 0.15, 0.025, 0.7)))
    bar.ax.tick_params(labelsize=SMALL, length=2)
    bar.outline.set_linewidth(0.4)
    bar.set_label(textwrap.fill(text, characters(ax, SMALL, 1)), fontsize=SMALL, parse_math=False)
    return bar


def marker(flag: str) -> str:
    """Return the shape that stands for a flag."""
    return {"": "o", "separated": "X", "opposite_sign": "D"}.get(flag, "s")


def title(ax: "Axes", heading: str, detail: str = "", pad: float = 5) -> None:
    """Set a heading with smaller lines of detail under it, ``pad`` points above the axes."""
    lines = textwrap.wrap(detail, characters(ax, SMALL))
    ax.annotate(
        "\n".join(lines),
        (0.5, 1),
        (0, pad),
        "axes fraction",
        "offset points",
        ha="center",
        va="bottom",
        fontsize=SMALL,
        color=GUIDE,
        parse_math=False,
    )
    wrapped = textwrap.fill(heading, characters(ax, 1.1 * TITLE))
    ax.set_title(wrapped, fontsize=TITLE, pad=pad + 1.25 * SMALL * len(lines) + 4, parse_math=False)


def label(ax: "Axes", which: str, text: str) -> None:
    """Label the axis ``"x"`` or ``"y"``, wrapping the text to its length."""
    width = characters(ax, TEXT, int(which == "y"))
    wrapped = "\n".join(textwrap.fill(line, width) for line in text.split("\n"))
    getattr(ax, f"{which}axis").set_label_text(wrapped, fontsize=TEXT, parse_math=False)


def legend_label(text: str) -> str:
    """Fit a user's text to a legend, which would leave out one that starts with an underscore."""
    return (" " if text.startswith("_") else "") + textwrap.fill(
        " ".join(text.split()), 30, max_lines=3
    )


def legend(ax: "Axes", **placement: Any) -> None:
    """Add a legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        box = ax.legend(
            fontsize=SMALL, frameon=False, handletextpad=0.3, columnspacing=1, **placement
        )
        for entry in box.get_texts():
            entry.set_parse_math(False)


def legend_below(ax: "Axes") -> None:
    """Add a legend under the label of the x axis, where it covers nothing."""
    transforms = optional_import("matplotlib.transforms", "plot", "Plotting")
    drop = 17 + 1.2 * TEXT * (1 + ax.get_xlabel().count("\n"))
    anchor = transforms.offset_copy(ax.transAxes, ax.figure, y=-drop, units="points")
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor, ncols=2)


def evidence(pvalues: Any) -> np.ndarray:
    """Return minus the logs of p-values."""
    return -np.log10(np.maximum(np.asarray(pvalues), 1e-300))


def expected_evidence(count: int) -> np.ndarray:
    """Return the evidence of sorted uniform p-values."""
    return evidence(np.arange(1, count + 1) / (count + 1))


def qq_labels(ax: "Axes") -> None:
    """Label the axes of a QQ plot."""
    label(ax, "x", f"Expected {EVIDENCE}")
    label(ax, "y", f"Observed {EVIDENCE}")


def fold_ticks(axis: Any) -> None:
    """Mark an axis of log fold changes with the fold changes, which could overflow as data."""
    from .fold_ticks import FoldLocator, fold_label

    axis.set_major_locator(FoldLocator())
    axis.set_major_formatter(fold_label)


def fold_axis(ax: "Axes", which: str, text: str) -> None:
    """Label an axis of log fold changes, and mark no change on it."""
    fold_ticks(getattr(ax, f"{which}axis"))
    (ax.axvline if which == "x" else ax.axhline)(
        0, color=GUIDE, lw=0.6, ls="--", zorder=1, gid="no change"
    )
    label(ax, which, text)
