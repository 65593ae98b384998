"""The tables of mothur, QIIME 2's bar plot, STAMP, Emu and taxpasta, each with its recogniser."""

import re
from itertools import takewhile

from ...errors import InputError, examples, warn
from ...study.lineages import ALL_RANKS, LETTERS, is_lineage, rank_named
from ...study.schemes import ranks_of
from ...study.titles import COUNT, TAXON_COUNT, describes_rows
from ..text.grid import Grid
from .base import LEVEL, Request, TableLayout, starts_with_levels


def mothur_shared(grid: Grid, request: Request) -> TableLayout | None:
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


def mothur_count_table(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``Representative_Sequence, total`` and the samples."""
    if [name.lower() for name in grid.header[:2]] != ["representative_sequence", "total"]:
        return None
    if "," in grid.rows[0].cells[min(2, len(grid.header) - 1)]:
        raise InputError(
            "It is a compressed mothur count table. Write it in full, with "
            "count.seqs(count=..., compress=f)."
        )
    return TableLayout(grid.column(0), grid.names(range(2, len(grid.header))), taxa_in_rows=True)


def mothur_taxonomy_summary(grid: Grid, request: Request) -> TableLayout | None:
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


_TOP_LEVEL = re.compile("Bacteria|Archaea|Eukaryota|Viruses|Fungi|Un(assigned|classified|known)")


def qiime_barplot(grid: Grid, request: Request) -> TableLayout | None:
    """End the taxa at the last lineage, or failing lineages at the first column of words."""
    header = grid.header
    taxa = takewhile(_is_taxon, header[1:])
    end = 1 + sum(1 for _ in taxa)
    if end < 3 - (header[0] == "index") or any(map(_is_taxon, header[end:])):
        if header[0].lower() != "index":
            return None
        end = next(filter(grid.holds_words, range(1, len(header))), len(header))
    elif header[0].lower() != "index" and not any(map(grid.holds_words, range(end, len(header)))):
        return None
    # pandas also calls its row labels "index", and a taxonomy may follow the samples.
    if end in (1, len(header)) or any(map(is_lineage, grid.column(end)[:20])):
        return None
    warn(f"Moved the samples' metadata, {examples(header[end:])}, to attrs.")
    return TableLayout(
        grid.column(0), grid.names(range(1, end)), notes=grid.notes(range(end, len(header)))
    )


def _is_taxon(title: str) -> bool:
    return is_lineage(title) or ";" in title or bool(_TOP_LEVEL.fullmatch(title))


def stamp(grid: Grid, request: Request) -> TableLayout | None:
    """Label rows by their last level if that is enough, and otherwise by all of them."""
    header, depth = grid.header, 0
    while depth < len(header) and (LEVEL.fullmatch(header[depth]) or grid.holds_words(depth)):
        depth += 1
    # Columns such as the taxon's ID can stand between the levels and the samples.
    samples = [k for k in range(depth, len(header)) if not describes_rows(header[k])]
    if not 1 < depth < len(header) or grid.label_position() > 0:
        return None
    titled = {k: ALL_RANKS.index(rank) for k in range(depth) if (rank := rank_named(header[k]))}
    downwards = sorted(titled, key=titled.__getitem__)
    named = starts_with_levels(header)
    long = depth + 1 == len(header) or any(map(COUNT.fullmatch, header))
    if not named and (long or len(set(grid.column(0))) == len(grid.line_numbers)):
        return None
    levels = [grid.column(k) for k in (range(depth) if downwards == list(titled) else downwards)]
    # Emu leaves the ranks that it has no names for empty.
    levels = [level for level in levels if any(level)] or levels
    lineages = [
        ";".join(parts) if any(parts) else "unassigned" for parts in zip(*levels, strict=True)
    ]
    distinct = len(set(levels[-1])) == len(lineages) and all(levels[-1])
    notes = grid.notes(range(depth)) if titled else {"taxonomy": lineages}
    columns = grid.names(samples)
    return TableLayout(levels[-1] if distinct else lineages, columns, named, notes, summed=named)


_ANNOTATION = ("name", "rank", "lineage", "id_lineage", "rank_lineage")


def taxpasta(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``taxonomy_id``, whatever describes it, and a column for each sample."""
    if grid.header[0] != "taxonomy_id":
        return None
    notes = [k for k, title in enumerate(grid.header) if title in _ANNOTATION]
    columns = grid.names(k for k in range(1, len(grid.header)) if k not in notes)
    if list(columns.values()) == ["count"]:
        raise InputError("It is taxpasta's table of one sample. Run taxpasta merge.")
    if set(columns.values()) == {"count", "sample"}:
        # The long form, which is pivoted as any other is.
        notes = [*notes, grid.header.index("sample")]
        columns = {grid.header.index("count"): "count"}
    elif not notes or any(map(grid.holds_words, columns)):
        return None
    return TableLayout(grid.column(0), columns, True, grid.notes(notes), title=grid.header[0])
