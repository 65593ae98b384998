"""A grid of text as a table of counts."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..exceptions import InputError, examples, warn
from ..inputs.counts import is_clade, nested_clades
from .grid import TAXON_HEADER, TOTAL, Grid
from .numbers import MISSING, decimal_mark, parse_number

_ANNOTATION = re.compile(
    r"taxonomy|(consensus ?)?lineage|(ncbi_tax_|clade_tax)id|additional_species", re.IGNORECASE
)
RANKS = {
    "kingdom": "k", "phylum": "p", "class": "c", "order": "o", "family": "f", "genus": "g",
    "species": "s", "strain": "t",
}  # fmt: skip


def grid_counts(grid: Grid, decimal: str | None) -> pd.DataFrame:
    """Parse the cells, and put samples in rows where the file says which they are."""
    header, rows = grid.header, grid.rows
    key = grid.label_position()
    labels = [cells[key] for _, cells in rows]
    # A column of row numbers can come before the labels.
    others = [k for k in range(len(header)) if k != key and (k or header[0])]
    taxonomy = [k for k in others if _ANNOTATION.fullmatch(header[k])]
    remarks = [k for k in others if k not in taxonomy and _is_prose(cells[k] for _, cells in rows)]
    notes = {*taxonomy, *remarks}
    used = [k for k in others if k not in notes]
    if len(used) <= len(remarks) and len(used) < 2:
        raise InputError(
            f"Its columns hold text, not counts: {examples(header[k] for k in notes)}."
        )
    if remarks:
        warn(f"Moved the text columns {examples(header[k] for k in remarks)} to attrs.")
    if "" in labels:
        raise InputError(f"Line {rows[labels.index('')].number} has no label.")
    if blank := [k + 1 for k in used if not header[k]]:
        raise InputError(f"Column {blank[0]} has counts but no name in the header.")
    table = [[cells[k] for k in used] for _, cells in rows]
    distinct = set().union(*table)
    mark = decimal_mark(distinct, grid.delimiter, decimal)
    numbers = {cell: parse_number(cell, mark) for cell in distinct}
    if bad := {cell for cell, number in numbers.items() if number is None}:
        i, k = next((i, k) for i, row in enumerate(table) for k, c in enumerate(row) if c in bad)
        problem = (
            "missing; if it means absent, write 0" if table[i][k] in MISSING else "not a number"
        )
        raise InputError(
            f"Line {rows[i].number}: the count {table[i][k]!r} at {labels[i]!r}, "
            f"{header[used[k]]!r} is {problem}."
        )
    values = np.array([[numbers[cell] for cell in row] for row in table], dtype=float)
    frame = pd.DataFrame(values, labels, [header[k] for k in used])
    frame = _without_totals(_without_totals(frame).T).T
    if (
        taxonomy
        or TAXON_HEADER.fullmatch(header[key])
        or np.mean([is_clade(x) for x in labels]) > 0.5
    ):
        frame = frame.T
    for k in notes:
        frame.attrs[header[k]] = {cells[key]: cells[k] for _, cells in rows}
    return frame


def _is_prose(cells: Iterable[str]) -> bool:
    """Say whether a column has words and not a single number."""
    words = False
    for cell in cells:
        if cell not in MISSING:
            if not re.search(r"[^\W\d]{2}", cell):
                return False
            words = True
    return words


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop a spreadsheet's row of sums, which would count every read twice."""
    for i in np.flatnonzero([bool(TOTAL.fullmatch(label)) for label in frame.index]):
        if np.allclose(2 * frame.iloc[i], frame.sum(), rtol=1e-3):
            warn(f"Dropped {frame.index[i]!r}, which is the sum of the other counts.")
            return frame.drop(index=frame.index[i])
    return frame


def select_rank(frame: pd.DataFrame, rank: str | None) -> pd.DataFrame:
    """Keep one rank of a table of MetaPhlAn clades."""
    names = [str(name) for name in frame.columns]
    letters = [n.rpartition("|")[2][0].replace("d", "k") if is_clade(n) else "" for n in names]
    present = [name for name, letter in RANKS.items() if letter in letters]
    if rank is None:
        if nested_clades(names):
            raise InputError(
                "It lists clades at several ranks, so each read is counted more than once. "
                f"Choose one with rank=, among {examples(present, 8)}."
            )
        return frame
    if rank not in present:
        found = f"Its ranks are {examples(present, 8)}" if present else "It has no MetaPhlAn clades"
        raise InputError(f"It has no rank {rank!r}. {found}.")
    if others := [name for name, letter in zip(names, letters, strict=True) if not letter]:
        warn(f"Dropped {examples(others)}: not classified at the rank {rank!r}.")
    return frame.loc[:, [letter == RANKS[rank] for letter in letters]]
