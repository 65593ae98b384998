"""Many reports as one table, with the samples named by their files."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices
from ..errors import InputError, examples, warn
from ..parallel import progress_bar
from ..study.counts import Record, report_loss
from .layouts.profilers import at_rank, sylph_names, told_apart
from .sample_reports import WHOLE_AGAIN, Report
from .text.source import require_room

_PACKING = re.compile(r"\.(gz|bz2|xz)$")
# The copies of the merged table that its checks hold at once.
_COPIES = 4


def one_report(kind: str) -> str:
    """Say what to do with a single report."""
    return (
        f"It is {kind}, which holds one sample. Give a list of all the samples' reports, or their "
        f"folder."
    )


def report_paths(source: Any) -> list[Path] | None:
    """List the files of a list or of a folder, or return None for a single file."""
    if not isinstance(source, str | os.PathLike):
        paths = [Path(each).expanduser() for each in source]
        if not paths:
            raise InputError("The list of reports is empty.")
        return paths
    if not (folder := Path(source).expanduser()).is_dir():
        return None
    entries = [each for each in folder.iterdir() if not each.name.startswith(".")]
    entries.sort(key=lambda each: (re.split(r"[._\- ]", each.name), each.name))
    inner = [each.name for each in entries if each.is_dir()]
    if len(inner) == len(entries):
        raise InputError(
            f"The folder {os.fspath(source)!r} holds no files. List any that lie deeper."
        )
    if inner:
        warn(f"The folders {examples(inner)} within {os.fspath(source)!r} were not read.")
    return [each for each in entries if not each.is_dir()]


def sample_names(paths: Sequence[Path]) -> list[str]:
    """Name samples by their files, less the ending that all share, or else by their folders."""
    names = [_PACKING.sub("", path.name) for path in paths]
    if len(set(names)) == 1 and len({path.absolute().parent for path in paths}) > 1:
        names = [path.absolute().parent.name for path in paths]
    else:
        shared = os.path.commonprefix([name[:0:-1] for name in names])[::-1]  # noqa: RUF071
        # The ending starts at a mark, or S1 and S11 would lose their last digits.
        if ending := re.search(r"[._\- ].*", shared):
            names = [name.removesuffix(ending[0]) for name in names]
        else:
            names = [re.sub(r"(?<=.)\.[A-Za-z]+$", "", name) for name in names]
    times = Counter(names)
    if repeated := next((name for name in names if times[name] > 1), None):
        files = [str(path) for path, name in zip(paths, names, strict=True) if name == repeated]
        raise InputError(
            f"The sample {repeated!r} is repeated, in {examples(files)}. Give one report for each."
        )
    return names


class _Catalogue:
    """Every taxon that the reports have listed so far, with what the first said of it."""

    def __init__(self) -> None:
        self.positions: dict[str, int] = {}
        self.notes: dict[str, list[str]] = {}
        self._names: dict[str, tuple[str, Path]] = {}

    def check_names(self, report: Report, path: Path) -> None:
        """Refuse an ID with two names."""
        for key, name in zip(report.keys, report.names, strict=False):
            first, where = self._names.setdefault(key, (name, path))
            if first != name and not report.ends and key == report.keys[-1]:
                raise InputError(f"{str(path)!r} is cut short, within its last line. {WHOLE_AGAIN}")
            if first != name:
                raise InputError(
                    f"The ID {key} is {first!r} in {str(where)!r} and {name!r} in {str(path)!r}, "
                    f"so the reports come from two databases. Classify all samples with one."
                )

    def find(self, report: Report) -> Indices:
        """Return the positions of a report's taxa, and add those that are new."""
        known = self.positions
        if new := [k for k, key in enumerate(report.keys) if key not in known]:
            known.update((report.keys[k], position) for position, k in enumerate(new, len(known)))
            for title, cells in report.describe().items():
                self.notes.setdefault(title, []).extend(cells[k] for k in new)
        return np.array([known[key] for key in report.keys], dtype=np.int32)


def merge_reports(paths: list[Path], read: Callable[[Path], Report], rank: str | None) -> Record:
    """Merge by each taxon's ID or lineage. A taxon that a report lacks is 0."""
    if len(paths) == 1:
        raise InputError(f"There is only {str(paths[0])!r}. " + one_report(read(paths[0]).kind))
    samples, catalogue = sample_names(paths), _Catalogue()
    entries: list[tuple[Indices, Array]] = []
    kinds: dict[str, Path] = {}
    unended: list[Path] = []
    ended = 0
    with progress_bar(len(paths), None, "Reports") as bar:
        for path in paths:
            report = read(path)
            if len(report.keys):
                kinds.setdefault(report.kind, path)
            _check(report, path, kinds)
            catalogue.check_names(report, path)
            ended += report.ends
            unended += [] if report.ends or report.verified else [path]
            entries.append((catalogue.find(report), report.values))
            bar.update()
    if unended and ended:
        raise InputError(
            f"{examples(map(str, unended), 3)} is cut short: unlike the others, its last line does "
            f"not end. {WHOLE_AGAIN}"
        )
    keys, notes = list(catalogue.positions), catalogue.notes
    if not keys:
        raise InputError("The reports list no taxa.")
    ranks = notes.pop("rank", None)
    rows = None if ranks is None else _rows_of_rank(ranks, rank, entries)
    labels = keys
    if "name" in notes:
        labels, notes["taxid"] = told_apart(notes.pop("name"), keys, rows), keys
    if "Contig_name" in notes:
        labels = sylph_names(notes.pop("Genome_file"), notes.pop("Contig_name"))
    if rows is not None and ranks is not None and "MetaPhlAn's profile" in next(iter(kinds)):
        for path, (taxa, _) in zip(paths, entries, strict=True):
            if any(ranks[k] != "none" for k in taxa) and not np.isin(taxa, rows).any():
                raise InputError(
                    f"{str(path)!r} is cut short: it ends above the rank {rank!r}. {WHOLE_AGAIN}"
                )
    chosen = range(len(keys)) if rows is None else rows

    require_room(_COPIES * 8.0 * len(samples) * len(chosen))
    row_of = np.full(len(keys), -1)
    row_of[chosen] = np.arange(len(chosen))
    table = np.zeros((len(samples), len(chosen)))
    for counts, (taxa, values) in zip(table, entries, strict=True):
        kept = row_of[taxa] >= 0
        counts[row_of[taxa[kept]]] = values[kept]
    names = [labels[k] for k in chosen]
    return Record(
        cells=pd.DataFrame(table, samples, names, copy=False),
        annotation={
            title: dict(zip(names, (cells[k] for k in chosen), strict=True))
            for title, cells in notes.items()
        },
        taxa_in_rows=False,
        rank_chosen=ranks is not None,
    )


def _check(report: Report, path: Path, kinds: dict[str, Path]) -> None:
    if len(kinds) > 1:
        first, second = (f"{str(file)!r} is {kind}" for kind, file in kinds.items())
        raise InputError(f"The reports are of mixed formats: {first}, and {second}. Give one kind.")
    if len(set(report.keys)) < len(report.keys):
        repeated = [key for key, times in Counter(report.keys).items() if times > 1]
        raise InputError(
            f"{str(path)!r} lists {examples(repeated, 3)} twice, as if it held several samples."
        )


def _rows_of_rank(
    ranks: list[str], rank: str | None, entries: list[tuple[Indices, Array]]
) -> list[int] | None:
    """Choose one rank of clades that hold their members' reads, and say how many it lacks."""
    named = set(ranks) - {"none"}
    # A profile of one rank may still have a row for what is unclassified.
    rows = None if rank is None and len(named) == 1 else at_rank(ranks, rank)
    if rows is not None:
        reads = np.zeros(len(ranks))
        for taxa, values in entries:
            reads[taxa] += values
        totals = pd.Series(reads).groupby(np.array(ranks)).sum()
        classified = totals.drop(["U", "none", "-"], errors="ignore").max()
        report_loss(reads[rows].sum(), classified, str(rank))
    return rows
