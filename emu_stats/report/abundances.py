"""The data behind one result: a taxon's abundance in each sample, beside its fitted means."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import InputError, count_of, warn
from ..glm.centred_fit import CentredFit, contrast_estimates
from ..glm.estimand import half_widths
from ..study.new_samples import design_at
from ..study.study import Study
from ..study.subjects import units_beside
from .layout import Layout, baseline_first, variable_of

# A fitted curve is drawn through this many of the variable's values.
CURVE_POINTS = 25
MOST_PANELS = 24
CORRECTED, PERCENT = "Corrected count", "Share of the reads (%)"


class Abundance(NamedTuple):
    """One taxon's ``values`` in the samples of a layout, on a named ``scale``.

    ``means`` (2, k) has some positions and the model's means there. Without, medians are drawn.
    Along a number, the ``band`` (2, k) has the ends of their 95% intervals.
    """

    taxon: Hashable
    layout: Layout
    values: Array
    scale: str
    means: Array | None = None
    band: Array | None = None


def along(study: Study, by: Any, quiet: bool = False) -> tuple[Layout, Mask]:
    """Lay the samples out along a covariate, and say which of them have a value of it."""
    column = study.per_sample(by, "by")
    name = by if isinstance(by, str) else str(column.name or "")
    shown = column.notna().to_numpy()
    if not shown.any():
        raise InputError(f"{name or 'by'!r} is missing for every sample.")
    if not shown.all() and not quiet:
        warn(f"Left out {count_of(int((~shown).sum()), 'sample')} with no value of {name!r}.")
    factors = study.design.factors_of(name)
    coded = [f for f in factors if f.codes and f.short_name == name]
    own = variable_of(
        name, column[shown], baseline_first(study, coded[0])[shown] if coded else None
    )
    positions = np.full(len(shown), np.nan)
    positions[shown] = own.positions
    return Layout(own._replace(positions=positions), None, units_beside(study, factors)), shown


def depth_factors(z: Array) -> Array:
    """Return what brings each sample (n,) to the median of the log sample effects ``z``."""
    return np.exp(np.median(z) - z)


def adjusted(
    study: Study, taxa: Indices, factors: Array, layout: Layout, rows: Mask, scale: str
) -> list[Abundance]:
    """Lay out some taxa's counts times each sample's factor (n,)."""
    values = study.counts[np.ix_(rows, taxa)] * factors[rows, None]
    own = layout.among(rows)
    return [Abundance(taxon, own, values[:, k], scale) for k, taxon in enumerate(study.taxa[taxa])]


def with_means(
    centred: CentredFit,
    taxa: Indices,
    by: Any,
    *,
    at: dict[str, Any] | None = None,
    among: Mask | None = None,
    scale: str = CORRECTED,
) -> list[Abundance]:
    """Lay the listed taxa out along a covariate, with the means that hold ``at`` some values.

    ``among`` keeps some samples, on the axis of all.
    """
    study, z = centred.study, centred.sample_effects
    layout, shown = along(study, by, quiet=among is not None)
    points, first = np.unique(layout.along.positions[shown], return_index=True)
    if layout.along.levels is None:
        picks = np.unique(np.linspace(0, len(points) - 1, CURVE_POINTS).round().astype(int))
        points, first = points[picks], first[picks]
    values = list(study.per_sample(by, "by")[shown].iloc[first])
    rows = shown if among is None else shown & among
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, layout.along.positions[rows])
    designs = _designs(centred, by if isinstance(by, str) else "", values, at or {})
    held = designs is not None
    if designs is None:
        designs = [study.design.matrix[rows][nearest == k] for k in range(len(points))]
    elif among is not None:
        designs = [X[among] for X in designs]
    B, present = centred.coefficients[:, taxa], np.unique(nearest)
    fitted = np.array([np.exp(np.median(z) + designs[k] @ B).mean(axis=0) for k in present])
    found = adjusted(study, taxa, depth_factors(z), layout=layout, rows=rows, scale=scale)
    bands: list[Array | None] = [None] * len(taxa)
    if layout.along.levels is None and held and centred.fit.jackknifed:
        # Each point is a contrast with the mean design row, and the samples only set the level.
        mean_rows = np.array([designs[k].mean(axis=0) for k in present])
        centre = study.design.matrix[rows].mean(axis=0)
        if at:
            centre = np.mean([designs[k].mean(axis=0) for k in nearest], axis=0)
        changes, errors, df = contrast_estimates(centred, mean_rows - centre)[:, :, taxa]
        fitted = np.exp(
            changes + np.average(np.log(fitted) - changes, 0, np.bincount(nearest)[present])
        )
        widths = np.exp(np.minimum(half_widths(errors, df, 0.05), 50))
        bands = list(np.array([fitted / widths, fitted * widths]).transpose(2, 0, 1))
    return [
        each._replace(means=np.array([points[present], own]), band=band)
        for each, own, band in zip(found, fitted.T, bands, strict=True)
    ]


def first_variable(study: Study) -> str:
    """Name the covariate that the formula has first."""
    design, text = study.design, (study.formula or "").partition("~")[2]
    names = design.variables or design.columns[1:]
    if not (known := [name for name in names if study.knows(name)]):
        raise InputError("The model has no variable to draw the samples along. Give one as by=.")
    places = {name: re.search(rf"\b{re.escape(name)}\b", text) for name in known}
    return min(known, key=lambda name: found.start() if (found := places[name]) else len(text))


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
        return [design_at(study, {**at, name: value}) for value in values]
    except InputError:
        return None
