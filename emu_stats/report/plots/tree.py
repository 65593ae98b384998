"""The discoveries on the taxonomy, with a row for each clade."""

from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, one_line
from ...study.lineages import name_in, parts_of
from .. import text
from ..account import Account
from ..notes import only_in
from ..text import shorten
from . import common, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROW_INCHES, MARGIN_INCHES = 0.125, 1.0
# As shares of the width: the indent of a rank, and the right edges of the two columns of numbers.
INDENT, FOLD_EDGE, Q_EDGE = 0.04, 0.89, 1.0

Path = tuple[str, ...]


def draw(
    table: pd.DataFrame, about: Account, axes: style.AxesMaker, fdr: float, top: int | None
) -> "Figure":
    """Draw the strongest discoveries under their ancestors, which are hollow unless found too."""
    if not any(about.lineage_of.values()):
        raise InputError("A tree needs the taxa's lineages. Give the analysis a taxonomy=.")
    shown, detail = common.leading(table, fdr, top)
    paths = _paths(list(table.index), about)
    nodes = sorted({paths[t][:k] for t in shown.index for k in range(1, len(paths[t]) + 1)})
    # An unnamed twin has its clade's lineage, and only a part of its reads.
    twins = {
        _path(each.lineage): each
        for each in about.provenance.twins.values()
        if each.child in paths and not each.name.startswith("unclassified")
    }
    tested = {path: each.child for path, each in twins.items()}
    tested |= {path: taxon for taxon, path in paths.items()}
    figure, ax = axes((style.WIDE, MARGIN_INCHES + ROW_INCHES * max(len(nodes), 6)))
    ax.set(xlim=(0, 1), ylim=(len(nodes) - 0.4, -1.6))
    ax.set_axis_off()
    rows = {node: k for k, node in enumerate(nodes)}
    names = common.figure_names(about, common.NAME_WIDTH)
    own = table.loc[[*dict.fromkeys(tested[node] for node in nodes if node in tested)]]
    found = dict(zip(own.index, common.significant(own, fdr), strict=True))
    colours = dict(zip(own.index, common.colours(own, about), strict=True))
    absences = dict(zip(own.index, only_in(own, about), strict=True))
    records = dict(zip(own.index, own.to_dict("records"), strict=True))
    for node, row in rows.items():
        x, taxon = INDENT * (len(node) - 0.5), tested.get(node)
        if len(node) > 1:
            ax.plot([x - INDENT, x - INDENT, x], [rows[node[:-1]], row, row], c=style.OTHER, lw=0.6)
        colour = "white"
        name, font = shorten({0: node[-1]}, common.NAME_WIDTH)[0], "normal"
        if taxon is not None:
            name = names[taxon] if paths[taxon] == node else name
            font = common.font_style(name, taxon, about)
            colour = _colour(records[taxon], colours[taxon]) if found[taxon] else colour
            shade = "black" if found[taxon] else style.MUTED
            fold = absences[taxon] or text.fold(records[taxon]["estimate"])
            _write(ax, FOLD_EDGE, row, one_line(fold)[:32], ha="right", color=shade)
            _write(ax, Q_EDGE, row, text.pvalue(records[taxon]["qvalue"]), ha="right", color=shade)
        edge = style.MUTED if colour == "white" else colour
        ax.scatter(x, row, 18, colour, edgecolors=edge, linewidths=0.6, zorder=3)
        _write(
            ax,
            x + 0.018,
            row,
            name,
            style=font,
            color=style.GUIDE if colour == "white" else "black",
        )
    if about.answers[0].df == 1:
        _write(ax, FOLD_EDGE, -1.1, "fold change", ha="right", weight="bold")
    _write(ax, Q_EDGE, -1.1, "q", ha="right", weight="bold")
    lower, higher = about.answers[0].words.sides or ("lower", "higher")
    for colour, side in ((style.HIGHER, higher), (style.LOWER, lower)):
        if any(found[t] and _colour(records[t], colours[t]) == colour for t in found):
            ax.plot([], "o", ms=4, color=colour, label=style.legend_label(side))
    ax.plot([], "o", ms=4, mfc="white", mew=0.6, color=style.MUTED, label="not a discovery itself")
    style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)
    common.title(ax, about, detail)
    return figure


def _colour(row: dict[Any, Any], side: str) -> str:
    return "black" if np.isnan(row["estimate"]) or row["flag"] == "opposite_sign" else side


def _write(ax: "Axes", x: float, y: float, words: str, **look: Any) -> None:
    ax.text(x, y, words, va="center", size=style.SMALL, parse_math=False, **look)


def _path(lineage: str) -> Path:
    return tuple(name for part in parts_of(lineage) if (name := name_in(part)))


def _paths(taxa: list[Hashable], about: Account) -> dict[Hashable, Path]:
    """Give each taxon a place of its own. One with no name at its rank hangs below its clade."""
    paths: dict[Hashable, Path] = {}
    for taxon in taxa:
        path = _path(about.lineage_of.get(taxon, ""))
        unnamed = not path or about.names[taxon].startswith("unclassified")
        paths[taxon] = (*path, about.names[taxon]) if unnamed else path
    times = Counter(paths.values())
    return {t: path if times[path] == 1 else (*path, repr(t)) for t, path in paths.items()}
