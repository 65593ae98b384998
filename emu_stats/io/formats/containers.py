"""BIOM, QIIME 2 artifacts and AnnData files, through their own libraries."""

import io
import json
import zipfile
from dataclasses import replace
from typing import Any

import pandas as pd

from ...errors import InputError, optional_import
from ...study.counts import Record, record_of
from ...study.lineages import rank_named, rank_of
from ...study.taxonomy import LINEAGE_COLUMN, by_rank, describes_taxa, rank_table
from ..text.numbers import typed_column, without_errors
from ..text.source import Limits, require_room

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Python's objects take about this many times the room of the JSON that holds them.
_JSON_GROWTH = 25


def artifact_member(archive: zipfile.ZipFile, member: str) -> bytes | None:
    """Return the named data file of a QIIME 2 artifact."""
    for name in archive.namelist():
        if name.partition("/")[2] == f"data/{member}":
            return archive.read(name)
    return None


def read_container(content: bytes, wanted: str, layer: str | None, limits: Limits) -> Record:
    """Return the covariates, or else the counts with their taxonomy, in HDF5 or JSON content."""
    container = _hdf5(content, limits) if content.startswith(HDF5_SIGNATURE) else _json(content)
    if wanted == "covariates":
        return Record(
            cells=container.obs if hasattr(container, "obs") else _biom_samples(container)
        )
    record = record_of(container, layer)
    if hasattr(container, "obs"):
        record = replace(record, annotation=taxonomy_in_columns(container.var))
    return record


def _json(content: bytes) -> Any:
    require_room(_JSON_GROWTH * len(content))
    table = json.loads(content)
    for row in table.get("rows") or ():
        # Some writers give the lineage in place of the metadata.
        if isinstance(row.get("metadata"), list):
            row["metadata"] = {"taxonomy": row["metadata"]}
    for column in table.get("columns") or ():
        if isinstance(column.get("metadata"), list):
            column["metadata"] = {f"column_{k}": v for k, v in enumerate(column["metadata"], 1)}
    return optional_import("biom", "biom", "Reading BIOM").Table.from_json(table)


def _hdf5(content: bytes, limits: Limits) -> Any:
    h5py = optional_import("h5py", "biom,h5ad", "Reading BIOM 2 or .h5ad")
    with h5py.File(io.BytesIO(content), "r") as file:
        arrays: list[Any] = []
        file.visititems(lambda _, item: arrays.append(item) if hasattr(item, "nbytes") else None)
        limits.check("bytes", size := sum(each.nbytes for each in arrays))
        limits.check("texts", sum(each.size or 0 for each in arrays if each.dtype.kind in "OS"))
        require_room(3 * size)
        if "observation" in file:
            # The library's own parser drops a blank rank, which would move the lower ones up.
            parsers = dict.fromkeys(("taxonomy", "Taxonomy"), _decoded)
            biom = optional_import("biom", "biom", "Reading BIOM")
            return biom.Table.from_hdf5(file, parse_fs=parsers)
        if not {"obs", "var"} <= set(file):
            raise InputError("It is an HDF5 file, but neither BIOM nor AnnData.")
        anndata = optional_import("anndata", "h5ad", "Reading .h5ad")
        keys = [key for key in ("X", "obs", "var", "layers") if key in file]
        parts = {key: anndata.io.read_elem(file[key]) for key in keys}
        return anndata.AnnData(**parts, uns={"log1p": {}} if "uns/log1p" in file else None)


def _decoded(names: Any) -> list[str]:
    listed = [names] if isinstance(names, bytes | str) else names
    return [name.decode() if isinstance(name, bytes) else str(name) for name in listed]


def taxonomy_in_columns(annotation: pd.DataFrame) -> dict[Any, Any]:
    """Keep what bears on a taxonomy. Lineages stay whole, as their ranks may be in doubt."""
    known = annotation[[title for title in annotation if describes_taxa(title)]]
    lineages = [title for title in known if LINEAGE_COLUMN.fullmatch(str(title))]
    titled = sum(bool(rank_named(title)) for title in known)
    if titled < 2 and lineages and not all(rank_of(str(k)) for k in known[lineages[0]].head(20)):
        return by_rank(known.astype(object))
    return by_rank(rank_table(known)) if titled or lineages else {}


def _biom_samples(container: Any) -> pd.DataFrame:
    """BIOM keeps annotations as text, so they are typed here."""
    if (entries := container.metadata(axis="sample")) is None:
        raise InputError("This BIOM table has no sample metadata. Read it from its own file.")
    columns = {}
    for name in dict.fromkeys(name for entry in entries for name in entry):
        cells = ["" if each.get(name) is None else str(each[name]).strip() for each in entries]
        columns[name] = typed_column(name, without_errors(name, cells), ".")
    return pd.DataFrame(columns).set_axis([str(label) for label in container.ids("sample")])
