"""One sample's report, from Kraken, Bracken, MetaPhlAn, sylph or singleM, or a plain list."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core.algebra.arrays import Array
from ...exceptions import InputError, examples
from ...inputs.taxonomy.lineages import LETTERS, RANKS, rank_of
from ..layouts.kraken import RANK_OF_CODE, ranks_of_codes
from ..text.numbers import is_number

_PLAIN_LIST = "a list of labels and counts"
# A percentage, two counts, perhaps two more of minimizers, a rank, an ID and an indented name.
_KRAKEN_LINE = re.compile(r" *[\d.]+(\t\d+){2}((\t\d+){2})?\t([A-Z]\d*|-)\t\d+\t")
# What the first lines of a profiler's own report show, and those of a merged table do not.
_SIGNS = re.compile(
    rf"\A{_KRAKEN_LINE.pattern}|\tnew_est_reads\t|\ASample_file\t|\Asample\tcoverage\t"
    r"|clade_name\t(.*\t)?relative_abundance\b"
)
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
    """

    kind: str
    keys: Sequence[str]
    values: Array
    describe: Callable[[], dict[str, Sequence[str]]] = dict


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


def parse_report(text: str) -> Report:
    """Tell the format from the content."""
    if not text.strip():
        raise InputError("It is empty. Run that sample again or, if it has no reads, leave it out.")
    lines = text.rstrip("\r\n").replace("\r\n", "\n").split("\n")
    table = _table(lines)
    titles = table.titles
    if table.columns and _KRAKEN_LINE.match(lines[table.start - 1]):
        return _kraken(table)
    if {"name", "taxonomy_id", "taxonomy_lvl", "new_est_reads"} <= set(titles):
        return _bracken(table)
    if {"Sample_file", "Genome_file", "Sequence_abundance"} <= set(titles):
        _require_one_sample(table.column("Sample_file"))
        genomes, reads = table.column("Genome_file"), table.numbers("Sequence_abundance")
        return Report("sylph's profile", genomes, reads)
    if titles == ["sample", "coverage", "taxonomy"]:
        _require_one_sample(table.column("sample"))
        return Report("singleM's profile", table.column("taxonomy"), table.numbers("coverage"))
    if titles[:1] == ["clade_name"] and "relative_abundance" in titles:
        return _clades(table)
    if len(table.columns) != 2:
        raise InputError(
            "It is not one sample's report from Kraken, Bracken, MetaPhlAn, sylph or singleM, nor "
            f"{_PLAIN_LIST} with a tab between them."
        )
    labels = table.column(0)
    if any("|" in label and rank_of(label) for label in labels):
        return _lineages("a list of clades in MetaPhlAn's style", labels, table.numbers(1))
    return Report(_PLAIN_LIST, labels, table.numbers(1))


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


def _kraken(table: _Table) -> Report:
    """Read the reads of each clade, which include those of its members."""
    codes, ids, names = table.columns[-3:]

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
        plain = [name.strip() for name in names]
        return {"name": plain, "rank": ranks_of_codes(list(codes)), "taxonomy": lineages}

    return Report("Kraken's report", ids, table.numbers(1), describe)


def _bracken(table: _Table) -> Report:
    """Read the re-estimated reads, which are of one rank."""
    ranks = ranks_of_codes(list(table.column("taxonomy_lvl")))
    names = table.column("name")
    notes: dict[str, Sequence[str]] = {"name": names, "rank": ranks}
    if ranks and ranks[0] in RANKS:
        notes[ranks[0]] = names
    kind = f"Bracken's table by {ranks[0]}" if ranks else "Bracken's table"
    return Report(kind, table.column("taxonomy_id"), table.numbers("new_est_reads"), notes.copy)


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
    return _lineages(kind, table.column("clade_name"), table.numbers(measure))


def _lineages(kind: str, lineages: Sequence[str], values: Array) -> Report:
    def describe() -> dict[str, Sequence[str]]:
        return {"rank": [rank_of(each.rpartition("|")[2]) or "none" for each in lineages]}

    return Report(kind, lineages, values, describe)
