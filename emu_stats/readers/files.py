"""`read_counts` and `read_samples`: tell the format from the content, and read it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, examples, require_choice
from ..inputs.counts import count_values
from .containers import (
    HDF5_SIGNATURE,
    artifact_table,
    container_counts,
    container_samples,
    read_container,
)
from .count_tables import grid_counts, select_rank
from .grid import Grid, sheet_grid, text_grid
from .sample_tables import grid_samples
from .source import MAX_BYTES, decode, open_zip, read_bytes


def read_counts(
    path: str | os.PathLike[str],
    *,
    rank: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a table of counts.

    Parameters
    ----------
    path : path
        Delimited text, .xlsx, BIOM 1 or 2, a QIIME 2 feature table or .h5ad,
        gzipped or not. The content decides the format, not the name.
    rank : str, optional
        For a MetaPhlAn table, the one rank to keep, such as ``"species"``.
    sheet : str, optional
        The worksheet, if a workbook has several.
    encoding : str, optional
        For text that is neither UTF-8, UTF-16 nor Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.
    max_bytes : int
        The size limit after unpacking; 1 GiB by default.

    Returns
    -------
    DataFrame
        With labels as text. Samples are in rows if the format or the header says which
        they are; otherwise the table is as written, and the model orients it by label.
        A taxonomy column is moved to ``attrs``.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or too large, or a cell is not a count.
    ImportError
        If the format needs an optional package, which the message names.
    """
    with _naming(path):
        source = _open(path, sheet, encoding, decimal, max_bytes)
        frame = (
            grid_counts(source, decimal) if isinstance(source, Grid) else container_counts(source)
        )
        for labels in (frame.index, frame.columns):
            _refuse_duplicates(labels, "Rename or merge them.")
        frame = select_rank(frame, rank)
        values = count_values(frame)
    whole = np.array_equal(values, np.round(values)) and values.max(initial=0) < 2**53
    counts = pd.DataFrame(values.astype(np.int64) if whole else values, frame.index, frame.columns)
    counts.attrs = frame.attrs
    return counts


def read_samples(
    path: str | os.PathLike[str],
    *,
    id_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a table of covariates, one row for each sample.

    Parameters
    ----------
    path : path
        Delimited text, QIIME 2 metadata, .xlsx, or the sample annotations of an
        .h5ad or BIOM file, gzipped or not.
    id_column : str, optional
        The column of sample IDs. The default is one with a name such as
        ``sample_id``, or else the first.
    sheet, encoding, decimal, max_bytes
        As in `read_counts`.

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
        source = _open(path, sheet, encoding, decimal, max_bytes)
        if isinstance(source, Grid):
            frame = grid_samples(source, decimal, id_column)
        else:
            frame = container_samples(source)
        _refuse_duplicates(frame.index, "If the IDs are in another column, pass id_column=.")
    return frame


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"Cannot read {os.fspath(path)!r}. {error}") from error


def _open(
    path: str | os.PathLike[str],
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    max_bytes: int,
) -> Any:
    """Return a `Grid`, a biom.Table or an AnnData."""
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    content = read_bytes(path, max_bytes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or encrypted Excel file. Save it as plain .xlsx or CSV.")
    if not content.startswith((b"PK\x03\x04", HDF5_SIGNATURE)):
        text = decode(content, encoding)
        if not re.match(r'\s*\{\s*"', text):
            return text_grid(text)
        content = text.encode()
    try:
        if content.startswith(b"PK"):
            archive = open_zip(content, max_bytes)
            if "[Content_Types].xml" in archive.namelist():
                return sheet_grid(content, sheet, max_bytes // 8)
            content = artifact_table(archive)
        return read_container(content, max_bytes)
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise InputError(f"It is truncated, damaged or in another format ({error!r}).") from error


def _refuse_duplicates(labels: pd.Index, remedy: str) -> None:
    if labels.has_duplicates:
        raise InputError(
            f"Duplicate labels: {examples(labels[labels.duplicated()].unique())}. {remedy}"
        )
