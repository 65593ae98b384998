"""The public readers: tell the format from the content, and read it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..arguments import PathLike, TableLike, TaxonomyLike, shared
from ..errors import InputError, require_choice, require_share
from ..memory import TooLargeError
from ..study.counts import Record
from ..study.ranks import summed_to_rank
from ..study.schemes import INFER
from .formats.containers import HDF5_SIGNATURE, artifact_member, read_container
from .formats.r_objects import NO_LAYERS, read_r
from .formats.r_stream import SIGNATURE as R_SIGNATURE
from .formats.workbooks import sheet_lines
from .grid_tables import grid_counts, grid_samples, grid_taxonomy, taxonomy_grid
from .layouts.base import Request
from .report_folders import merge_reports, one_report, report_paths
from .sample_reports import Report, lone_report, parse_report
from .tables import counts_of, samples_of, taxonomy_of
from .text.grid import Cutter, Grid, cut_table, text_grid
from .text.source import MAX_BYTES, Limits, check_text, decode, open_zip, read_bytes


@shared
def read_counts(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    rank: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
    blank_as_zero: bool = False,
    label: str | None = None,
    layer: str | None = None,
    name: str | None = None,
    ranks: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table of counts, or merge the reports of single samples.

    Parameters
    ----------
    path : path or list of paths
        Delimited text, .xlsx, BIOM 1 or 2, a QIIME 2 feature table, .h5ad, .rds or .RData,
        compressed or not. The content decides the format, not the name. A folder or a list has one
        report for each sample, from Kraken, Bracken, MetaPhlAn, sylph or singleM. The samples are
        then named by their files, less the ending that all share.
    rank : str, optional
        For a table that lists several ranks, the one to keep, such as ``"species"``. Taxa that
        lie below it, and are not counted in it already, are summed as by `aggregate_taxa`.
    {sheet, encoding, decimal, max_bytes}
    blank_as_zero : bool
        Read empty cells as 0. By default they are refused.
    label : str, optional
        The distance, such as ``"0.03"``, if a mothur shared file has several.
    layer : str, optional
        The layer of an .h5ad file, or the assay of a SummarizedExperiment, with the raw counts.
    {name, ranks}

    Returns
    -------
    DataFrame
        With labels as text. Samples are in rows if the format or the header says which
        they are; otherwise the table is as written, and the model orients it by label.
        A taxonomy and other annotation are kept in ``attrs``.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or too large, or a cell is not a count.
    ImportError
        If the format needs an optional package, which the message names.
    """
    request = Request(rank, label, INFER if ranks is None else ranks)
    choices = _Choices(sheet, name, layer, encoding, decimal, max_bytes)
    if (paths := report_paths(path)) is not None:
        given = {"sheet": sheet, "name": name, "layer": layer, "label": label}
        for option in (option for option, value in given.items() if value is not None):
            raise InputError(f"A sample's report has no {option} to choose. Leave that out.")
        merged = merge_reports(paths, partial(_read_report, choices=choices), rank)
        return counts_of(merged, request, blank_as_zero)
    file = cast("str | os.PathLike[str]", path)
    with _naming(file):
        source = _open(file, "counts", choices)
        if isinstance(source, Grid):
            source = grid_counts(source, request, decimal, blank_as_zero)
        return counts_of(source, request, blank_as_zero)


def _read_report(path: str | os.PathLike[str], choices: _Choices) -> Report:
    with _naming(path):
        content = read_bytes(path, limits := Limits(choices.max_bytes))
        check_text(content, limits)
        return parse_report(decode(content, choices.encoding))


@shared
def read_samples(
    path: str | os.PathLike[str],
    *,
    id_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
    name: str | None = None,
) -> pd.DataFrame:
    """Read a table of covariates, one row for each sample.

    Parameters
    ----------
    path : path
        Delimited text, QIIME 2 metadata, .xlsx, an R data frame, or the sample annotations of
        a phyloseq object, a SummarizedExperiment, or an .h5ad, BIOM or PCL file, compressed or not.
    id_column : str, optional
        The column of sample IDs. The default is one with a name such as
        ``sample_id``, or else the first.
    {sheet, encoding, decimal, max_bytes, name}

    Returns
    -------
    DataFrame
        Indexed by the IDs, as text. Blank cells and ``NA`` are missing; ``None`` is a level.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or too large, or an ID is repeated.
    """
    with _naming(path):
        source = _open(
            path, "covariates", _Choices(sheet, name, None, encoding, decimal, max_bytes)
        )
        if isinstance(source, Grid):
            source = grid_samples(source, decimal, id_column)
        return samples_of(source, id_column)


@shared
def read_taxonomy(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    name: str | None = None,
    ranks: Sequence[str] | None = None,
    min_confidence: float = 0.8,
) -> pd.DataFrame:
    r"""Read the lineage of each taxon.

    Parameters
    ----------
    path : path
        A QIIME 2 taxonomy (TSV or .qza), mothur's consensus taxonomy, a DADA2 or phyloseq table
        (text, .rds or .RData), any table with a column of lineages in the style of Greengenes,
        SILVA, GTDB or MetaPhlAn, the output of SINTAX or the RDP Classifier, or a file of counts
        that carries a taxonomy.
    {sheet, encoding, max_bytes, name, ranks}
    min_confidence : float
        Names under this confidence are left out of the RDP Classifier's output, and of SINTAX's
        if it was run without a cutoff.

    Returns
    -------
    DataFrame
        Taxa by ranks, its columns in lower case. Names lose their prefixes and confidences. A
        rank that is blank, ``unclassified`` or the like is missing.

    Raises
    ------
    InputError
        If the file is damaged, or nothing shows the ranks of its lineages.

    Examples
    --------
    >>> from pathlib import Path
    >>> from emu_stats import read_taxonomy
    >>> _ = Path("taxa.tsv").write_text("Feature ID\tTaxon\nasv1\td__Bacteria; p__Bacillota\n")
    >>> read_taxonomy("taxa.tsv").loc["asv1"].to_dict()
    {'domain': 'Bacteria', 'phylum': 'Bacillota'}
    """
    require_share("min_confidence", min_confidence)
    levels = INFER if ranks is None else ranks
    return taxonomy_in(path, levels, sheet, encoding, max_bytes, name, min_confidence)


def taxonomy_in(
    path: str | os.PathLike[str],
    ranks: Any,
    sheet: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    name: str | None = None,
    min_confidence: float = 0.8,
) -> pd.DataFrame:
    """Read a taxonomy, with ``ranks`` as in `from_lineages`."""
    with _naming(path):
        cut = partial(taxonomy_grid, least=min_confidence)
        choices = _Choices(sheet, name, None, encoding, None, max_bytes)
        source = _open(path, "taxonomy", choices, cut)
        table = taxonomy_of(grid_taxonomy(source) if isinstance(source, Grid) else source, ranks)
    return table.where(table.notna(), np.nan).rename_axis("taxon")


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"Cannot read {os.fspath(path)!r}. " + error.args[0],)
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Cannot read {os.fspath(path)!r} within the limit of memory."
        ) from error


class _Choices(NamedTuple):
    sheet: str | None
    name: str | None
    layer: str | None
    encoding: str | None
    decimal: str | None
    max_bytes: int


def _open(
    path: str | os.PathLike[str],
    wanted: str,
    choices: _Choices,
    cut: Cutter | None = None,
) -> Grid | Record:
    """Return what is ``wanted``: as cells of text, or as a record if the format has types."""
    sheet, name, layer, encoding, decimal, max_bytes = choices
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    content, counts = read_bytes(path, limits := Limits(max_bytes)), wanted == "counts"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or encrypted Excel file. Save it as plain .xlsx or CSV.")
    from_r = R_SIGNATURE.match(content)
    if name is not None and not from_r:
        raise InputError("name= chooses among the objects of an R file, and it is not one.")
    if layer is not None and not from_r and not content.startswith(HDF5_SIGNATURE):
        raise InputError(NO_LAYERS)
    if not from_r and not content.startswith((b"PK\x03\x04", HDF5_SIGNATURE)):
        check_text(content, limits)
        text = decode(content, encoding)
        if counts and (report := lone_report(text)) is not None:
            raise InputError(one_report(report.kind))
        if not re.match(r'\s*\{\s*"', text):
            return text_grid(text, counts, cut)
        content = text.encode()
    try:
        if from_r:
            return read_r(content, wanted, name, layer, limits)
        if content.startswith(b"PK"):
            archive = open_zip(content, limits)
            if "[Content_Types].xml" in archive.namelist():
                lines = sheet_lines(content, sheet, limits, wanted)
                return cut(lines, None) if cut else cut_table(lines, None, counts)
            if wanted == "taxonomy" and (table := artifact_member(archive, "taxonomy.tsv")):
                check_text(table, limits)
                return text_grid(decode(table, encoding), counts, cut)
            if not (content := artifact_member(archive, "feature-table.biom") or b""):
                raise InputError(
                    f"The archive is neither an .xlsx workbook nor a QIIME 2 artifact with "
                    f"{wanted}. Unpack it, and read the table inside."
                )
        return read_container(content, wanted, layer, limits)
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise InputError(f"It is truncated, damaged or in another format ({error!r}).") from error


@shared
def aggregate_taxa(
    counts: TableLike,
    rank: str,
    taxonomy: TaxonomyLike | PathLike | None = None,
    *,
    unnamed: str = "pool",
    ranks: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Sum the counts of the taxa that belong together at a rank.

    Parameters
    ----------
    counts : DataFrame, AnnData or biom.Table
        Taxa may be in rows or in columns.
    rank : str
        Such as ``"genus"``.
    taxonomy : DataFrame, Series, dict or path, optional
        Taxa by ranks, as from `read_taxonomy`, or a lineage for each taxon. The default is the
        taxonomy that `read_counts` kept, or else the taxa's labels, if they are lineages.
    unnamed : {"pool", "drop"}
        Taxa without a name at that rank are pooled under their nearest named ancestor, as
        ``"unclassified Lachnospiraceae"``, so that no read is lost; or are dropped with a warning.
        A model of the result still counts their reads in each sample's total.
    {ranks}

    Returns
    -------
    DataFrame
        With samples in rows, on an axis named ``"sample"``. Clades that share a name stay apart,
        as ``"Clostridium (Lachnospiraceae)"``. Their lineages are in ``attrs["taxonomy"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> from emu_stats import aggregate_taxa
    >>> taxa = ["g__Alistipes;s__shahii", "g__Alistipes;s__finegoldii", "f__S24-7"]
    >>> counts = pd.DataFrame([[1, 2, 4]], index=["mouse"], columns=taxa)
    >>> aggregate_taxa(counts, "genus").loc["mouse"].to_dict()
    {'Alistipes': 3, 'unclassified S24-7': 4}
    """
    if isinstance(taxonomy, str | os.PathLike):
        taxonomy, ranks = read_taxonomy(taxonomy, ranks=ranks), None
    return summed_to_rank(counts, rank, taxonomy, unnamed, ranks)
