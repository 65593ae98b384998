"""One sample's report, from Kraken, Bracken, MetaPhlAn, sylph or singleM, or a plain list."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, examples
from ..study.lineages import LETTERS, RANKS, name_in, rank_named, rank_of
from .layouts.profilers import COVERM_TITLE, RANK_OF_CODE, best_measure, own_part, ranks_of_codes
from .text.numbers import is_number

_PLAIN_LIST = "a list of labels and counts"
# A percentage, two counts, perhaps two more of minimizers, a rank, an ID and an indented name.
_KRAKEN_LINE = re.compile(r" *[\d.]+(\t\d+){2}((\t\d+){2})?\t([A-Z]\d*|-)\t\d+\t")
# What the first lines of a profiler's own report show, and those of a merged table do not.
_SIGNS = re.compile(
    rf"\A{_KRAKEN_LINE.pattern}|\tnew_est_reads\t|\ASample_file\t|\Asample\tcoverage\t"
    r"|clade_name\t(.*\t)?relative_abundance\b|\ttaxReads\t|\tn-clade\t"
)
# Rounding: profilers that drop their rarest taxa, or add in single precision, lose up to this
# share.
SLACK = 1e-4
WHOLE_AGAIN = "Copy it again, or run that sample again."
_METAPHLAN_READS = "estimated_number_of_reads_from_the_clade"


class Report(NamedTuple):
    """The taxa of one sample.

    Attributes
    ----------
    kind
        What it is, in words. Only reports of one kind can be merged.
    keys, values
        Each taxon's ID or lineage, and its abundance.
    describe
        Gives columns about the taxa, by title. ``"rank"`` is there if clades hold their members'
        reads, and ``"name"`` if the keys are IDs. It is called only for a report with new taxa.
    names
        Each ID's name, if the keys are IDs.
    verified
        Whether its numbers were found to add up, which shows that it is whole.
    ends
        Whether its last line ends.
    """

    kind: str
    keys: Sequence[str]
    values: Array
    describe: Callable[[], dict[str, Sequence[str]]] = dict
    names: Sequence[str] = ()
    verified: bool = False
    ends: bool = True


class _Table(NamedTuple):
    """The lines above the data, and the data by column, from the line ``start`` on."""

    above: list[list[str]]
    columns: list[Sequence[str]]
    start: int

    @property
    def titles(self) -> list[str]:
        return [cell.lstrip("#") for cell in self.above[-1]] if self.above else []

    def column(self, key: str | int) -> Sequence[str]:
        position = self.titles.index(key) if isinstance(key, str) else key
        if self.columns and position >= len(self.columns):
            raise InputError(f"Its lines end before the column {key!r}, so it is damaged.")
        return self.columns[position] if self.columns else ()

    def numbers(self, key: str | int) -> Array:
        cells = self.column(key)
        try:
            return np.array(cells, dtype=float)
        except ValueError as error:
            raise InputError(
                f"From line {self.start} on, not every count is a number: {error}."
            ) from error

    def numeric(self, key: str | int) -> Sequence[str]:
        """Return the cells of a column of numbers as written, which shows their rounding."""
        self.numbers(key)
        return self.column(key)


def parse_report(text: str) -> Report:
    """Tell the format from the content."""
    if not text.strip():
        raise InputError("It is empty. Run that sample again or, if it has no reads, leave it out.")
    table = _table(text.rstrip("\r\n").replace("\r\n", "\n").split("\n"))
    return _report_in(table)._replace(ends=text.endswith(("\n", "\r")))


def _report_in(table: _Table) -> Report:
    titles = table.titles
    if (found := _kraken_titles(titles)) is not None:
        return _kraken(table, *found)
    if table.columns and _KRAKEN_LINE.match("\t".join(column[0] for column in table.columns)):
        return _kraken(table, -3, -2)
    if {"name", "taxonomy_id", "taxonomy_lvl", "new_est_reads"} <= set(titles):
        return _bracken(table)
    if {"Sample_file", "Genome_file", "Sequence_abundance"} <= set(titles):
        return _sylph(table)
    if titles == ["sample", "coverage", "taxonomy"]:
        _require_one_sample(table.column("sample"))
        clades = [*map(own_part, table.column("taxonomy"))]
        return Report("singleM's profile", clades, table.numbers("coverage"))
    if titles[:1] == ["clade_name"] and "relative_abundance" in titles:
        return _clades(table)
    if titles[:1] in (["Genome"], ["Contig"], ["Gene"]) and COVERM_TITLE.fullmatch(titles[-1]):
        return _coverm(table)
    if len(table.columns) != 2:
        raise InputError(
            f"It is not one sample's report from Kraken, Bracken, MetaPhlAn, sylph, singleM or "
            f"CoverM, nor {_PLAIN_LIST} with a tab between them."
        )
    labels = table.column(0)
    if any("|" in label and rank_of(label) for label in labels):
        _require_whole_clades(labels, table.numeric(1))
        return _lineages("a list of clades in MetaPhlAn's style", labels, table.numbers(1))
    # A sample with nothing classified shows no format, and is of its folder's.
    if not any(map(name_in, labels)):
        return Report(_PLAIN_LIST, [], np.empty(0), verified=True)
    return Report(_PLAIN_LIST, labels, table.numbers(1))


def _require_sum(cells: Sequence[str], whole: float, what: str) -> None:
    """Refuse parts that fall short of their ``whole`` by more than their rounding allows."""
    values = np.array(cells, dtype=float)
    decimals = max((len(cell.strip().partition(".")[2]) for cell in cells), default=0)
    if len(cells) and values.sum() < whole - (len(cells) + 1) * 10.0**-decimals / 2 - SLACK * whole:
        raise InputError(
            f"It is cut short, or was filtered: {what} add up to {values.sum():.6g}, and not to "
            f"{whole:.6g}. {WHOLE_AGAIN}"
        )


def _require_whole_clades(lineages: Sequence[str], cells: Sequence[str]) -> None:
    """Refuse a profile of nested clades in which a rank, down to species, falls short."""
    by_rank: dict[str | None, list[str]] = {}
    for lineage, cell in zip(lineages, cells, strict=True):
        by_rank.setdefault(rank_of(lineage.rpartition("|")[2]), []).append(cell)
    top, *lower = [rank for rank in RANKS[:-1] if rank in by_rank] or [""]
    total = sum(map(float, by_rank.get(top, ())))
    # Counts of reads, as from Kraken, stop at any rank. Only percentages are shared out in full.
    if abs(sum(map(float, by_rank.get(None, ()))) + total - 100) < 0.1:
        for rank in lower:
            _require_sum(by_rank[rank], total, f"the percentages by {rank}")


def _kraken_titles(titles: list[str]) -> tuple[int, int] | None:
    """Find the columns of ranks and of IDs, in a report like Kraken's that has a header."""
    lower = [re.sub(r"[ _.-]", "", title.lower()) for title in titles]
    ranks = [k for k, title in enumerate(lower) if re.fullmatch(r"rank(code)?|lvltype", title)]
    ids = [k for k, title in enumerate(lower) if re.fullmatch(r"(ncbi)?tax(on(omy)?)?id", title)]
    is_report = (
        ranks and ids and lower[0].startswith(("%", "perc", "pct")) and lower[-1].endswith("name")
    )
    # A table of several samples has columns for each.
    of_one_sample = sum(title.endswith("all") for title in lower) < 2
    return (ranks[0], ids[0]) if is_report and of_one_sample else None


def _sylph(table: _Table) -> Report:
    _require_one_sample(table.column("Sample_file"))
    files = table.column("Genome_file")
    contigs = table.column("Contig_name") if "Contig_name" in table.titles else files
    if "Taxonomic_abundance" in table.titles:
        _require_sum(table.numeric("Taxonomic_abundance"), 100, "the taxonomic abundances")
    keys = [f"{file}\t{contig}" for file, contig in zip(files, contigs, strict=True)]
    notes: dict[str, Sequence[str]] = {"Genome_file": files, "Contig_name": contigs}
    # The last column is part of each record's name, so a line that does not end is still doubtful.
    return Report("sylph's profile", keys, table.numbers("Sequence_abundance"), notes.copy)


def _coverm(table: _Table) -> Report:
    """Read the measure that is most like reads. Reports of different measures cannot be merged."""
    found = {
        k: each for k, title in enumerate(table.titles) if (each := COVERM_TITLE.fullmatch(title))
    }
    _require_one_sample([str(each[1]) for each in found.values()])
    measure = best_measure([each[2] for each in found.values()])
    column = next(k for k, each in found.items() if each[2] == measure)
    rows = [k for k, label in enumerate(table.column(0)) if label != "unmapped"]
    mapped = table._replace(columns=[[cells[k] for k in rows] for cells in table.columns])
    return Report(f"CoverM's {measure!r}", mapped.column(0), mapped.numbers(column))


def lone_report(text: str) -> Report | None:
    """Recognise a profiler's report of one sample, where a table of all was expected."""
    if _SIGNS.search(text[:10_000]):
        with suppress(InputError):
            return parse_report(text)
    return None


def _table(lines: list[str]) -> _Table:
    """Split lines at tabs. The data start at the first line that has a number and is no comment."""
    above: list[list[str]] = []
    for line in lines:
        cells = line.split("\t")
        if not line.startswith("#") and any(is_number(cell.strip()) for cell in cells[1:]):
            break
        if len(above) > 100:
            raise InputError("It is not one sample's report: no line has a number after a tab.")
        above.append([cell.strip() for cell in cells])
    rows = [line.split("\t") for line in lines[len(above) :]]
    # MetaPhlAn leaves out its last column where that is empty, and may end with comments.
    if len(set(map(len, rows))) > 1:
        rows = [cells for cells in rows if not cells[0].startswith("#") and any(cells)]
        needed = max(len(rows[0]), len(above[-1]) if above else 0)
        needed -= bool(above) and above[-1][-1] == "additional_species"
        if short := [cells[0] for cells in rows if not needed <= len(cells) <= needed + 1]:
            raise InputError(f"The line that starts {examples(short[:1])} is cut short or damaged.")
    return _Table(above, list(zip(*rows, strict=False)), len(above) + 1)


def _require_one_sample(samples: Sequence[str]) -> None:
    if len(distinct := dict.fromkeys(samples)) > 1:
        raise InputError(f"It holds several samples, {examples(distinct, 3)}. Give it alone.")


def _kraken(table: _Table, rank_column: int, id_column: int) -> Report:
    """Read the reads of each clade, which include those of its members."""
    if not table.columns:
        raise InputError(f"It is cut short: it has a header and no lines. {WHOLE_AGAIN}")
    ids, names = table.column(id_column), table.column(-1)
    # KrakenUniq spells the ranks out.
    letters = {rank: code for code, rank in RANK_OF_CODE.items()}
    stated = table.column(rank_column)
    code_of = {k: letters.get(rank_named(k) or "", "-" if len(k) > 3 else k) for k in set(stated)}
    codes = [code_of[k] for k in stated]
    clades, own, plain = table.numbers(1), table.numbers(2), [name.strip() for name in names]
    tops = [k for k, name in enumerate(names) if name == name.lstrip()]
    # Bracken rewrites the report with each count rounded down, and all of them at one rank.
    rounded = (
        len(own) if len({codes[k] for k in np.flatnonzero(own)}) == 1 and "0" not in ids else 0
    )
    if len(tops) < len(names) and own.sum() + rounded < clades[tops].sum():
        raise InputError(
            f"It is cut short, or was filtered: its lines hold {own.sum():,.0f} of its "
            f"{clades[tops].sum():,.0f} reads. {WHOLE_AGAIN}"
        )
    # KrakenUniq gives only four digits.
    percentages = [f"{share:.1f}" for share in table.numbers(0)[tops]]
    _require_sum(percentages, 100, "the percentages of its top lines")

    def describe() -> dict[str, Sequence[str]]:
        lineages, ancestors = [], [(-1, "")]
        for code, indented in zip(codes, names, strict=True):
            name = indented.strip()
            depth = len(indented) - len(indented.lstrip())
            while ancestors[-1][0] >= depth:
                ancestors.pop()
            lineage = ancestors[-1][1]
            if code in RANK_OF_CODE:
                lineage += f";{LETTERS[RANK_OF_CODE[code]]}__{name}"
            ancestors.append((depth, lineage))
            lineages.append(lineage.lstrip(";"))
        return {"name": plain, "rank": ranks_of_codes(list(codes)), "taxonomy": lineages}

    return Report("Kraken's report", ids, clades, describe, plain, verified=True)


def _bracken(table: _Table) -> Report:
    """Read the re-estimated reads, which are of one rank."""
    ranks = ranks_of_codes(list(table.column("taxonomy_lvl")))
    names = table.column("name")
    notes: dict[str, Sequence[str]] = {"name": names, "rank": ranks}
    if ranks and ranks[0] in RANKS:
        notes[ranks[0]] = names
    kind = f"Bracken's table by {ranks[0]}" if ranks else "Bracken's table"
    if verified := "fraction_total_reads" in table.titles:
        _require_sum(table.numeric("fraction_total_reads"), 1, "the fractions of the reads")
    return Report(
        kind,
        table.column("taxonomy_id"),
        table.numbers("new_est_reads"),
        notes.copy,
        names,
        verified,
    )


def _clades(table: _Table) -> Report:
    """Read MetaPhlAn's or sylph-tax's clades, by the measure that is most like reads."""
    if "sequence_abundance" in table.titles:
        kind, measure = "sylph-tax's profile", "sequence_abundance"
    elif _METAPHLAN_READS in table.titles:
        kind, measure = "MetaPhlAn's profile with reads", _METAPHLAN_READS
    else:
        kind, measure = "MetaPhlAn's profile", "relative_abundance"
    # Another database has other names for the same taxa.
    if (database := table.above[0][0]).startswith("#mpa_"):
        kind += f" ({database[1:]})"
    _require_whole_clades(table.column("clade_name"), table.numeric("relative_abundance"))
    if any("--tax_lev" in cells[0] for cells in table.above) and not any(
        "|" in k for k in table.column("clade_name")
    ):
        _require_sum(table.numeric("relative_abundance"), 100, "the percentages")
    return _lineages(kind, table.column("clade_name"), table.numbers(measure))


def _lineages(kind: str, lineages: Sequence[str], values: Array) -> Report:
    def describe() -> dict[str, Sequence[str]]:
        return {"rank": [rank_of(each.rpartition("|")[2]) or "none" for each in lineages]}

    return Report(kind, lineages, values, describe)
