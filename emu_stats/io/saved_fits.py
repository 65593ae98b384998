"""The saved-fit format: a zip archive of one JSON manifest and NumPy arrays, without pickle."""

import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, Note, warn
from ..glm.centred_fit import CentredFit
from ..glm.fit import COV_TYPES, Fit
from ..glm.irls import Estimate
from ..hypotheses.centring import Centring
from ..hypotheses.constraints import (
    Constraint,
    Mean,
    Reference,
    SmoothedMedian,
    StoredCustom,
    reference_of,
)
from ..memory import require_memory
from ..study.checks import CHECKS
from ..study.design import Design, Factor, Term
from ..study.frames import plain_labels
from ..study.study import Study
from ..study.taxonomy import display_names
from ..version import __version__
from .atomic import atomic_write
from .text.source import check_members

FORMAT_NAME = "emu_stats fit"
FORMAT_VERSION = 4
_MANIFEST = "manifest.json"
# Room for whole sequences as labels, and for a few hundred thousand that were dropped.
_MANIFEST_BYTES, _BYTES_FOR_EACH_LABEL = 100e6, 4000
_KINDS = {"smoothed_median": SmoothedMedian, "mean": Mean, "reference": Reference}
# How each kind of advice began.
_OLD_ADVICE = (
    " For example: ", " Correct it, ", " The penalty adds ", " Use raw counts", " Where depths ",
    " If two markers", " If they are ",
)  # fmt: skip
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, TypeError, ValueError,
    AttributeError, RuntimeError, OSError,
)  # fmt: skip


def write_fit(path: str | os.PathLike[str], centred: CentredFit) -> None:
    """Write a fit with each design column's constraint."""
    fit, constraints = centred.fit, centred.constraints
    centrings = [column.centrings[0] for column in centred.columns]
    study, found = fit.study, fit.estimate
    stored = [_encode(*each) for each in zip(constraints, centrings, found.B, strict=True)]
    if any(each["kind"] == "custom" for each in stored):
        warn(
            "A custom constraint's function cannot be stored. The loaded fit gives the same "
            "summaries, but needs with_constraint(Custom(function)) for score tests and contrasts."
        )
    manifest = {
        "format": FORMAT_NAME,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "formula": study.formula,
        "samples": study.samples.tolist(),
        "taxa": study.taxa.tolist(),
        "columns": study.design.columns,
        "terms": [term._asdict() for term in study.design.terms],
        "factors": [factor._asdict() for factor in study.design.factors.values()],
        "clusters": None if study.clusters is None else study.clusters.tolist(),
        "cluster_name": study.cluster_name,
        "cluster_labels": study.cluster_labels,
        "subjects": study.subjects,
        "read_sizes": None if study.read_sizes is None else study.read_sizes.tolist(),
        "accepted": sorted(study.accepted),
        "dropped_samples": study.dropped_samples,
        "dropped_taxa": study.dropped_taxa,
        "filtered_reads": None if study.filtered_reads is None else study.filtered_reads.tolist(),
        "notes": study.notes,
        "names": study.names,
        "lineages": study.lineages,
        "rank": study.rank,
        "filters": study.filters,
        "covariates": _encode_covariates(study),
        "constraints": stored,
        "penalize": fit.penalize,
        "cov_type": fit.cov_type,
        "method": fit.method,
        "converged": found.converged,
        "iterations": found.iterations,
        "diverging": np.flatnonzero(found.diverging).tolist(),
    }
    arrays = {
        "counts": study.counts,
        "design": study.design.matrix,
        "coefficients": found.B,
        "augmented_counts": found.Ya,
    } | ({} if fit.levelled is None else {"levelled_counts": fit.levelled})
    with (
        atomic_write(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, version=(1, 0), allow_pickle=False)


def read_fit(path: str | os.PathLike[str]) -> CentredFit:
    """Read what `write_fit` wrote, in this or any earlier release."""
    name = repr(os.fspath(path))
    with open(os.path.expanduser(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                size = sum(member.file_size for member in archive.infolist())
                require_memory(size, f"The file {name}", "Open it on a larger machine.")
                _check_sizes(archive)
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT_NAME or manifest["version"] < 1:
                    raise ValueError("unknown format")
                if manifest["version"] > FORMAT_VERSION:
                    raise InputError(
                        f"{name} has format version {manifest['version']}, from a newer release; "
                        f"this one reads up to version {FORMAT_VERSION}. Upgrade emu_stats."
                    )
                return _decode_fit(manifest, archive)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{name} is not a fit saved by emu_stats, or it is truncated or damaged ({error}). "
                "Copy it again, or refit and save."
            ) from error


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """Refuse padding before anything is unpacked whole."""
    labels = 0
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                np.lib.format.read_magic(stream)
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                if member.file_size != stream.tell() + math.prod(shape) * dtype.itemsize:
                    raise ValueError(f"{member.filename} does not have the size of its array")
            labels += sum(shape)
    if archive.getinfo(_MANIFEST).file_size > _MANIFEST_BYTES + _BYTES_FOR_EACH_LABEL * labels:
        raise ValueError("the manifest is far too large for the arrays")
    check_members(archive)


def _read_array(archive: zipfile.ZipFile, name: str, shape: tuple[int, int]) -> Array:
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        stated, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if stated != shape or dtype.kind != "f":
            raise ValueError(f"{name} does not match the manifest")
        values = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
    return np.array(values, dtype=float, order="C")


def _decode_fit(manifest: dict[str, Any], archive: zipfile.ZipFile) -> CentredFit:
    n, J, p = (len(manifest[key]) for key in ("samples", "taxa", "columns"))
    design = Design(
        _read_array(archive, "design", (n, p)),
        manifest["columns"],
        [Term(**term) for term in manifest["terms"]],
        {factor["name"]: Factor(**factor) for factor in manifest["factors"]},
    )
    taxa, read_sizes = pd.Index(manifest["taxa"]), manifest.get("read_sizes")
    study = Study(
        counts=_read_array(archive, "counts", (n, J)),
        samples=pd.Index(manifest["samples"]),
        taxa=taxa,
        design=design,
        clusters=None if manifest["clusters"] is None else np.reshape(manifest["clusters"], n),
        cluster_name=manifest["cluster_name"],
        formula=manifest["formula"],
        cluster_labels=manifest.get("cluster_labels"),
        subjects=manifest.get("subjects"),
        read_sizes=None if read_sizes is None else np.reshape(read_sizes, n),
        # What an earlier release fitted must still open, and give its summary.
        accepted=frozenset(
            manifest["accepted"] if manifest["version"] > 3 else CHECKS.keys() - {"scale", "limits"}
        ),
        dropped_samples=[(label, reason) for label, reason in manifest["dropped_samples"]],
        dropped_taxa=[(label, reason) for label, reason in manifest["dropped_taxa"]],
        filtered_reads=_filtered_reads(manifest, n),
        notes=[Note(*k) if manifest["version"] > 2 else _split(k) for k in manifest["notes"]],
        names=manifest["names"] if manifest["version"] > 1 else display_names(taxa, None),
        lineages=manifest.get("lineages"),
        rank=manifest.get("rank"),
        filters=manifest.get("filters", []),
        covariates=_decode_covariates(manifest, design),
    )
    found = Estimate(
        B=_read_array(archive, "coefficients", (p, J)),
        Ya=_read_array(archive, "augmented_counts", (n, J)),
        converged=manifest["converged"],
        iterations=manifest["iterations"],
        diverging=np.isin(np.arange(J), manifest["diverging"]),
    )
    cov_type = COV_TYPES[manifest["cov_type"]]
    is_levelled = "levelled_counts.npy" in archive.namelist()
    levelled = _read_array(archive, "levelled_counts", (n, J)) if is_levelled else None
    fit = Fit(study, found, manifest["penalize"], cov_type, manifest["method"], levelled)
    constraints = [_decode(*each) for each in zip(manifest["constraints"], found.B, strict=True)]
    return CentredFit(fit, constraints)


def _filtered_reads(manifest: dict[str, Any], samples: int) -> Array | None:
    """Before version 3 they are known only if every taxon that was dropped had none."""
    if manifest["version"] < 3:
        unseen = all(reason == "never seen" for _, reason in manifest["dropped_taxa"])
        return np.zeros(samples) if unseen else None
    stored = manifest["filtered_reads"]
    return None if stored is None else np.array(stored, dtype=float).reshape(samples)


def _split(note: str) -> Note:
    """Before version 3, a note's finding and its advice were one text."""
    start = min((note.index(lead) for lead in _OLD_ADVICE if lead in note), default=len(note))
    return Note(note[:start], note[start:].strip())


def _encode_covariates(study: Study) -> dict[str, Any]:
    """Keep only the columns that the model uses, since the rest may identify people."""
    used = study.design.variables if study.design.factors else study.design.columns
    return {
        name: plain_labels(pd.Index(study.covariates[name].astype(object), dtype=object)).tolist()
        for name in used
        if study.knows(name)
    }


def _decode_covariates(manifest: dict[str, Any], design: Design) -> pd.DataFrame:
    columns = manifest["covariates"] if manifest["version"] > 1 else _plain_covariates(design)
    if manifest["cluster_name"] is not None:
        codes, labels = manifest["clusters"], manifest.get("cluster_labels")
        clusters = codes if labels is None else [labels[code] for code in codes]
        columns = {manifest["cluster_name"]: clusters, **columns}
    return pd.DataFrame(columns, index=pd.Index(manifest["samples"]))


def _plain_covariates(design: Design) -> dict[str, Any]:
    """Recover what version 1 did not store: the variables that entered the design unchanged."""
    columns: dict[str, Any] = {}
    for name in design.columns if not design.factors else []:
        columns[name] = design.matrix[:, design.columns.index(name)]
    for factor in design.factors.values():
        if [factor.short_name] != factor.variables:
            continue
        if factor.name in design.columns:
            columns[factor.short_name] = design.matrix[:, design.columns.index(factor.name)]
        elif factor.levels is not None and factor.codes is not None:
            columns[factor.short_name] = [factor.levels[code] for code in factor.codes]
    return columns


def _encode(constraint: Constraint, centring: Centring, row: Array) -> dict[str, Any]:
    for kind, known in _KINDS.items():
        if type(constraint) is known:
            return {"kind": kind, **vars(constraint)}
    return {
        "kind": "custom",
        "description": reference_of(constraint),
        "centre": centring.centre(row),
        "gradient": centring.gradient(row).tolist(),
    }


def _decode(stored: dict[str, Any], row: Array) -> Constraint:
    kind = stored.pop("kind")
    if kind == "custom":
        gradient = np.reshape(stored["gradient"], row.shape)
        return StoredCustom(stored["description"], row, stored["centre"], gradient)
    return _KINDS[kind](**stored)
