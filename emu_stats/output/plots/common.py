"""What the figures of tests share: their titles, their names for taxa, and their fold axis."""

import re
import textwrap
from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, require_probability
from ..wording import text
from ..wording.table_facts import TableFacts
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A catalogue's ID at the end of a name, as in "Parvimonas micra [ref_mOTU_v2_1145]".
_CATALOGUE = re.compile(r"(.{6,}?) \[[^\[\]]*?([^\W_]+)\]")
# Points above the axes for each line of the marks that name the two sides.
_LINE = 8.5
_SIDE_SHARE = 0.25


def require_estimates(table: pd.DataFrame) -> None:
    """Refuse a joint test."""
    if (table["df"] > 1).any():
        raise InputError(
            "A joint test has no fold change to plot. Use plot_qq, or test a contrast."
        )


def significant(table: pd.DataFrame, fdr: float) -> np.ndarray:
    """Say which rows are discoveries."""
    require_probability("fdr", fdr)
    return (table["qvalue"] <= fdr).to_numpy()


def colours(table: pd.DataFrame, about: TableFacts) -> np.ndarray:
    """Colour each row by the side of the null on which its estimate lies."""
    return np.where(table["estimate"] < about.questions[0].value[0], style.LOWER, style.HIGHER)


def figure_names(about: TableFacts, width: int) -> dict[Hashable, str]:
    """Fit names to a width, giving up all of a catalogue's ID but what keeps them distinct."""
    split = {label: _CATALOGUE.fullmatch(name) for label, name in about.names.items()}
    times = Counter(parts[1] if parts else about.names[k] for k, parts in split.items())
    names = dict(about.names)
    for label, parts in split.items():
        if parts:
            names[label] = parts[1] if times[parts[1]] == 1 else f"{parts[1]} [{parts[2]}]"
    return text.shorten(names, width)


def title(ax: "Axes", about: TableFacts, detail: str, pad: float = 5) -> None:
    """Name the comparison and the test."""
    parts = [about.method.name, detail, "FIT NOT CONVERGED" * (not about.converged)]
    style.title(ax, about.title, "; ".join(filter(None, parts)), pad)


def fold_axis(ax: "Axes", which: str, about: TableFacts) -> float:
    """Label the axis of fold changes and name its two sides; return the room taken on top."""
    question = about.questions[0]
    reference = re.sub(r"smoothed median \(gamma = [^)]*\) over", "median of", question.reference)
    style.fold_axis(ax, which, f"Fold change, relative to {reference}")
    if (sides := question.words.sides) is None:
        return 5
    # Each side keeps some room, or its mark would stand over the other's points.
    start, stop = getattr(ax, f"get_{which}lim")()
    least = _SIDE_SHARE * (stop - start)
    getattr(ax, f"set_{which}lim")(min(start, -least), max(stop, least))
    width = max(10, style.characters(ax, style.SMALL, int(which == "y")) // 2 - 3)
    low, high = (textwrap.fill(text.one_line(side), width, max_lines=3) for side in sides)
    marks = ((f"\u2190 {low}", 0, style.LOWER), (f"{high} \u2192", 1, style.HIGHER))
    for words, end, colour in marks:
        place: dict[str, Any] = {
            "xy": (end, 1),
            "xytext": (0, 2),
            "ha": ("left", "right")[end],
            "va": "bottom",
        }
        if which == "y":
            place = {"xy": (1, end), "xytext": (2, 0), "rotation": 90, "va": ("bottom", "top")[end]}
        ax.annotate(
            words, xycoords="axes fraction", textcoords="offset points", color=colour,
            fontsize=style.SMALL, parse_math=False, **place,
        )  # fmt: skip
    return 5 + _LINE * (1 + max(low.count("\n"), high.count("\n"))) * (which == "x")
