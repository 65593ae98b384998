"""BIOM, QIIME 2 artifacts and AnnData files, through their own libraries."""

import io
import json
import zipfile
from typing import Any

import pandas as pd

from ...exceptions import InputError, optional_import, unknown_name, warn
from ...inputs.counts.scale import log_problem
from ...inputs.counts.tables import count_frame
from ...inputs.taxonomy.lineages import rank_named, rank_of
from ...inputs.taxonomy.rank_tables import LINEAGE_COLUMN, biom_lineages, describes_taxa, rank_table
from ..text.numbers import typed_column
from ..text.source import check_size

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def artifact_member(archive: zipfile.ZipFile, member: str) -> bytes | None:
    """Return the named data file of a QIIME 2 artifact."""
    for name in archive.namelist():
        if name.partition("/")[2] == f"data/{member}":
            return archive.read(name)
    return None


def read_container(content: bytes, max_bytes: int) -> Any:
    """Return the biom.Table or AnnData that HDF5 or JSON content holds."""
    if not content.startswith(HDF5_SIGNATURE):
        return optional_import("biom", "biom", "Reading BIOM").Table.from_json(json.loads(content))
    h5py = optional_import("h5py", "biom,h5ad", "Reading BIOM 2 or .h5ad")
    with h5py.File(io.BytesIO(content), "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        check_size(sum(sizes), max_bytes)
        if "observation" in file:
            return optional_import("biom", "biom", "Reading BIOM").Table.from_hdf5(file)
        if not {"obs", "var"} <= set(file):
            raise InputError("It is an HDF5 file, but neither BIOM nor AnnData.")
        anndata = optional_import("anndata", "h5ad", "Reading .h5ad")
        keys = [key for key in ("X", "obs", "var", "layers") if key in file]
        parts = {key: anndata.io.read_elem(file[key]) for key in keys}
        return anndata.AnnData(**parts, uns={"log1p": {}} if "uns/log1p" in file else None)


def container_counts(container: Any, layer: str | None) -> pd.DataFrame:
    """Return the counts, samples by taxa, with any taxonomy in ``attrs``."""
    frame = count_frame(container, layer)
    frame = frame.set_axis(frame.index.tolist()).set_axis(frame.columns.tolist(), axis=1)
    marked = layer is None and "log1p" in getattr(container, "uns", ())
    if marked and (problem := log_problem(frame.to_numpy(), marked)):
        warn(problem)
    if hasattr(container, "obs"):
        frame.attrs = taxonomy_as_attrs(container.var)
    elif lineages := biom_lineages(container):
        frame.attrs["taxonomy"] = lineages
    return frame


def taxonomy_as_attrs(annotation: pd.DataFrame) -> dict[Any, Any]:
    """Keep what bears on a taxonomy. Lineages stay whole, as their ranks may be in doubt."""
    known = annotation[[title for title in annotation if describes_taxa(title)]]
    lineages = [title for title in known if LINEAGE_COLUMN.fullmatch(str(title))]
    titled = sum(bool(rank_named(title)) for title in known)
    if titled < 2 and lineages and not all(rank_of(str(k)) for k in known[lineages[0]].head(20)):
        return ranks_as_attrs(known.astype(object))
    return ranks_as_attrs(rank_table(known)) if titled or lineages else {}


def ranks_as_attrs(taxonomy: pd.DataFrame) -> dict[Any, Any]:
    """Return a taxonomy as plain dicts, which pandas can compare when it joins tables."""
    return {
        rank: column.dropna().reindex(column.index, fill_value="").to_dict()
        for rank, column in taxonomy.items()
    }


def container_samples(container: Any, id_column: str | None) -> pd.DataFrame:
    """Return the samples' annotations, under their own names unless a column is chosen."""
    frame = container.obs if hasattr(container, "obs") else _biom_samples(container)
    return frame if id_column in (None, frame.index.name) else indexed_by(frame, id_column)


def indexed_by(frame: pd.DataFrame, column: Any) -> pd.DataFrame:
    """Move a column into the index, as text."""
    if column not in frame:
        raise unknown_name("column", column, frame.columns)
    if frame[column].isna().any():
        raise InputError(f"The column {column!r} cannot label the rows: some of it is missing.")
    ids = [f"{k:.0f}" if isinstance(k, float) and k.is_integer() else str(k) for k in frame[column]]
    return frame.drop(columns=column).set_axis(pd.Index(ids, name=column))


def _biom_samples(container: Any) -> pd.DataFrame:
    """BIOM keeps annotations as text, so they are typed here."""
    if (entries := container.metadata(axis="sample")) is None:
        raise InputError("This BIOM table has no sample metadata. Read it from its own file.")
    names = dict.fromkeys(name for entry in entries for name in entry)
    cells = {
        name: ["" if e.get(name) is None else str(e[name]).strip() for e in entries]
        for name in names
    }
    columns = {name: typed_column(name, column, ".") for name, column in cells.items()}
    return pd.DataFrame(columns).set_axis([str(label) for label in container.ids("sample")])
