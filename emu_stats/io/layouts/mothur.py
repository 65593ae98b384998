"""mothur's shared file, count table and taxonomy summary."""

from ...errors import InputError, examples
from ...study.lineages import LETTERS
from ...study.schemes import ranks_of
from ...study.titles import TAXON_COUNT
from ..text.grid import Grid
from .base import Request, TableLayout


def shared(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``label, Group, numOtus`` and the taxa, which may list each sample at several labels."""
    tally = next((k for k, name in enumerate(grid.header[:4]) if TAXON_COUNT.fullmatch(name)), 0)
    if not tally:
        return None
    lead, rows = [name.lower() for name in grid.header[:tally]], None
    if "label" in lead:
        cutoffs = grid.column(lead.index("label"))
        choices = list(dict.fromkeys(cutoffs))
        chosen = choices[0] if request.label is None and len(choices) == 1 else str(request.label)
        if chosen not in choices:
            raise InputError(f"It has the labels {examples(choices, 12)}. Choose one with label=.")
        rows = [i for i, cutoff in enumerate(cutoffs) if cutoff == chosen]
    samples = grid.column(lead.index("group") if "group" in lead else tally - 1)
    columns = range(tally + 1, len(grid.header))
    if rows is not None and len(rows) < len(samples):
        # A coarser label has fewer taxa, and its rows end early.
        columns = columns[: int(grid.column(tally)[rows[0]])]
    return TableLayout(samples, grid.names(columns), rows=rows)


def count_table(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``Representative_Sequence, total`` and the samples."""
    if [name.lower() for name in grid.header[:2]] != ["representative_sequence", "total"]:
        return None
    if "," in grid.rows[0].cells[min(2, len(grid.header) - 1)]:
        raise InputError(
            "It is a compressed mothur count table. Write it in full, with "
            "count.seqs(count=..., compress=f)."
        )
    return TableLayout(grid.column(0), grid.names(range(2, len(grid.header))), taxa_in_rows=True)


def taxonomy_summary(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``taxlevel, rankID, taxon, daughterlevels, total``, which lists every rank."""
    if " ".join(grid.header[:5]).lower() != "taxlevel rankid taxon daughterlevels total":
        return None
    paths: dict[str, list[str]] = {}
    for place, name in zip(grid.column(1), grid.column(2), strict=True):
        if "." in place:
            paths[place] = [*paths.get(place.rpartition(".")[0], []), name]
    places = ranks_of(list(paths.values()), request.ranks, closed=True)
    lineages = {
        place: "|".join(
            f"{LETTERS.get(str(rank), 'x')}__{name}" for rank, name in zip(ranks, path, strict=True)
        )
        for (place, path), ranks in zip(paths.items(), places, strict=True)
    }
    labels = [lineages.get(place, "") for place in grid.column(1)]
    rows = [i for i, label in enumerate(labels) if label]
    return TableLayout(labels, grid.names(range(5, len(grid.header))), taxa_in_rows=True, rows=rows)
