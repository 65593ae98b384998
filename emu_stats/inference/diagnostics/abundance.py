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
# Medians along a number are those of this many bins.
BINS = 4
MOST_PANELS = 24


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
    # Whether ``fitted`` holds the samples' medians, and not the model's means.
    medians: bool = False


def abundances(
    centred: CentredFit, taxa: Indices, by: Any, at: dict[str, Any] | None = None,
    depths: Array | None = None, among: Mask | None = None,
) -> list[Abundance]:  # fmt: skip
    """Lay the listed taxa out along a covariate. With ``at``, the means hold at those values.

    Log ``depths`` (n,) replace the sample effects, and medians the means. ``among`` keeps some
    samples, on the axis of all.
    """
    study, at = centred.study, at or {}
    column = study.per_sample(by, "by")
    name = by if isinstance(by, str) else str(column.name or "")
    shown = column.notna().to_numpy()
    if not shown.any():
        raise InputError(f"{name or 'by'!r} is missing for every sample.")
    if not shown.all() and among is None:
        warn(f"Left out {count_of(int((~shown).sum()), 'sample')} with no value of {name!r}.")
    levels, positions, values = _axis(study, name, column, shown)
    if among is not None:
        positions, shown = positions[among[shown]], shown & among
    z = centred.sample_effects if depths is None else depths
    # At the median sample effect, the values read as the counts of a typical sample.
    corrected = study.counts[:, taxa] * np.exp(np.median(z) - z)[:, None]
    points = np.array(range(len(values)) if levels else values, dtype=float)
    if depths is not None and levels is None:
        points = np.unique(np.quantile(positions, (np.arange(BINS) + 0.5) / BINS, method="nearest"))
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, positions)
    present = np.unique(nearest)
    if depths is not None:
        fitted = np.array([np.median(corrected[shown][nearest == k], axis=0) for k in present])
    else:
        designs = _designs(centred, name if isinstance(by, str) else "", values, at)
        if designs is None:
            designs = [study.design.matrix[shown][nearest == k] for k in range(len(points))]
        elif among is not None:
            designs = [X[among] for X in designs]
        B = centred.coefficients[:, taxa]
        fitted = np.array([np.exp(np.median(z) + designs[k] @ B).mean(axis=0) for k in present])
    points, medians = points[present], depths is not None
    units = _units(study, name)
    units = None if units is None else units[shown]
    return [
        Abundance(
            taxon,
            name,
            levels,
            positions,
            corrected[shown, k],
            units,
            points,
            fitted[:, k],
            medians,
        )
        for k, taxon in enumerate(study.taxa[taxa])
    ]


def panels(study: Study, within: Any) -> dict[str, Mask]:
    """Split the samples by a covariate, in the order of its levels."""
    column = study.per_sample(within, "within")
    levels = pd.Categorical(column).remove_unused_categories()
    if not 0 < len(levels.categories) <= MOST_PANELS:
        raise InputError(
            f"within must have 1 to {MOST_PANELS} values, one for each panel, and has "
            f"{len(levels.categories)}. Give a study or a site, not a number or a subject."
        )
    if missing := int(column.isna().sum()):
        warn(f"Left out {count_of(missing, 'sample')} with no value of within.")
    return {str(level): levels.codes == k for k, level in enumerate(levels.categories)}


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
    if coded and not getattr(column.dtype, "ordered", False) and "levels=" not in coded[0].name:
        # Failing an order of their own, the levels start from the baseline.
        own = [
            k
            for term in study.design.terms
            if term.factors == [coded[0].name]
            for k in term.columns
        ]
        baseline = ~study.design.matrix[shown][:, own].any(axis=1)
        keys = np.where(baseline, -1, keys) if len(set(keys[baseline])) == 1 else keys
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
