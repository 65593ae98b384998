"""The data behind one result: a taxon's abundance in each sample, beside its fitted means."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array, Indices, Mask
from ...exceptions import InputError, count_of, warn
from ...inputs.new_samples import design_at
from ...inputs.study import Study
from ..methods.cautions import finest_factor
from ..questions.centred_fit import CentredFit

# A fitted curve is drawn through this many of the variable's values.
CURVE_POINTS = 25


class Abundance(NamedTuple):
    """One taxon's counts at a common sample effect, along a variable.

    With ``levels``, positions are their numbers. ``units`` says which samples belong together.
    """

    taxon: Hashable
    variable: str
    levels: list[str] | None
    positions: Array
    values: Array
    units: Indices | None
    fitted_at: Array
    fitted: Array


def abundances(
    centred: CentredFit, taxa: Indices, by: Any, at: dict[str, Any] | None = None
) -> list[Abundance]:
    """Lay the listed taxa out along a covariate. With ``at``, the means hold at those values."""
    study, at = centred.study, at or {}
    column = study.per_sample(by, "by")
    name = by if isinstance(by, str) else str(column.name or "")
    shown = column.notna().to_numpy()
    if not shown.any():
        raise InputError(f"{name or 'by'!r} is missing for every sample.")
    if not shown.all():
        warn(f"Left out {count_of(int((~shown).sum()), 'sample')} with no value of {name!r}.")
    for other, value in at.items():
        if any(factor.levels for factor in study.design.factors_of(other)):
            matching = (study.per_sample(other, "at") == value).to_numpy()
            shown = shown & matching if matching.any() else shown
    levels, positions, values = _axis(study, name, column, shown)
    z, B = centred.sample_effects, centred.coefficients[:, taxa]
    # At the median sample effect, the values read as the counts of a typical sample.
    corrected = study.counts[:, taxa] * np.exp(np.median(z) - z)[:, None]
    points = np.array(range(len(values)) if levels else values, dtype=float)
    designs = _designs(centred, name if isinstance(by, str) else "", values, at)
    if designs is None:
        edges = (points[1:] + points[:-1]) / 2
        nearest = np.searchsorted(edges, positions)
        designs = [study.design.matrix[shown][nearest == k] for k in range(len(points))]
    fitted = np.array([np.exp(np.median(z) + X @ B).mean(axis=0) for X in designs])
    units = _units(study, name)
    units = None if units is None else units[shown]
    return [
        Abundance(taxon, name, levels, positions, corrected[shown, k], units, points, fitted[:, k])
        for k, taxon in enumerate(study.taxa[taxa])
    ]


def _axis(
    study: Study, name: str, column: pd.Series, shown: Mask
) -> tuple[list[str] | None, Array, list[Any]]:
    """Return the levels if there are any, each sample's position, and the values to fit at."""
    coded = [f for f in study.design.factors_of(name) if f.codes and f.short_name == name]
    column = column[shown]
    if not coded and column.dtype.kind in "iuf" and column.nunique() > 2:
        distinct = np.sort(column.unique())
        picks = np.unique(np.linspace(0, len(distinct) - 1, CURVE_POINTS).round().astype(int))
        return None, column.to_numpy(float), list(distinct[picks])
    keys = np.array(coded[0].codes)[shown] if coded else pd.Categorical(column).codes
    _, first, positions = np.unique(keys, return_index=True, return_inverse=True)
    values = list(column.iloc[first])
    levels = [f"{v:g}" if isinstance(v, float) else str(v) for v in values]
    return levels, positions.astype(float), values


def _designs(
    centred: CentredFit, name: str, values: list[Any], at: dict[str, Any]
) -> list[Array] | None:
    """Give every sample each value in turn, so that the other covariates are held fixed."""
    study = centred.study
    if not study.design.factors and name in study.design.columns:
        is_it = np.array(study.design.columns) == name
        return [np.where(is_it, value, study.design.matrix) for value in values]
    if not study.design.factors_of(name):
        return None
    try:
        return [design_at(study, centred.coder, {**at, name: value}) for value in values]
    except InputError:
        return None


def _units(study: Study, name: str) -> Indices | None:
    if study.clusters is not None:
        return study.clusters
    pairing = finest_factor(study.design, {f.name for f in study.design.factors_of(name)})
    return None if pairing is None else np.array(pairing.codes)
