"""BIOM, QIIME 2 artifacts and AnnData files, through their own libraries."""

import io
import json
import zipfile
from typing import Any

import pandas as pd

from ..exceptions import InputError, optional_import
from ..inputs.counts import count_frame
from .source import check_size

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def artifact_table(archive: zipfile.ZipFile) -> bytes:
    """Return the BIOM file inside a QIIME 2 feature table."""
    for name in archive.namelist():
        if name.split("/")[1:] == ["data", "feature-table.biom"]:
            return archive.read(name)
    raise InputError(
        "The archive is neither an .xlsx workbook nor a QIIME 2 FeatureTable artifact. "
        "Unpack it, and read the table inside."
    )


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
        parts = {key: anndata.io.read_elem(file[key]) for key in ("X", "obs", "var") if key in file}
        return anndata.AnnData(**parts)


def container_counts(container: Any) -> pd.DataFrame:
    """Return the counts, samples by taxa."""
    frame = count_frame(container)
    return frame.set_axis(frame.index.tolist()).set_axis(frame.columns.tolist(), axis=1)


def container_samples(container: Any) -> pd.DataFrame:
    """Return the samples' annotations."""
    if hasattr(container, "obs"):
        return container.obs
    if container.metadata(axis="sample") is None:
        raise InputError("This BIOM table has no sample metadata. Read it from its own file.")
    return container.metadata_to_dataframe("sample")
