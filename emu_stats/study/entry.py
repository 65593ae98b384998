"""The two ways into a study: a formula with covariates, or a ready design matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..arrays import Mask
from ..errors import InputError, Note, warn
from .align import in_rows_of, labels_against, named_column, per_sample
from .assembly import Options, assemble
from .checks import (
    disjoint_blocks,
    pseudocount,
    refuse,
    technical_replicates,
    two_markers,
)
from .design import Design, require_room
from .formula import Coder, Formula
from .frames import as_frame, as_pandas, indexed_by_text, is_anndata
from .levels import alphabetical_trend, misspelt_level
from .study import Study
from .subjects import clustered_on_subjects, lone_groups, nested_subjects
from .subset import missing_in_query, queried


def study_from_matrix(counts: Any, exog: Any, options: Options) -> Study:
    """Check counts against a numeric design."""
    frame = _design_frame(exog)
    names = [str(name) for name in frame.columns]

    def build(variables: dict[str, Any], _: pd.Index, taxa: int) -> tuple[Design, Mask]:
        matrix = np.column_stack([column.to_numpy(float) for column in variables.values()])
        return Design.from_matrix(matrix, names), np.ones(len(matrix), dtype=bool)

    variables = {name: named_column(frame, name) for name in names}
    study = assemble(counts, frame, variables, build=build, formula=None, options=options)
    _check_study(study, options)
    return study


class Located(NamedTuple):
    """A parsed formula, with the covariates and the counts from wherever they were given."""

    formula: Formula
    data: pd.DataFrame
    counts: Any


def locate(
    formula: str, scope: patsy.EvalEnvironment, data: Any, counts: Any, baseline: Any, subset: Any
) -> Located:
    """Find the counts and the covariates."""
    if baseline and not isinstance(baseline, Mapping):
        raise InputError(
            f"baseline must map variables to levels, such as {{'group': {baseline!r}}}."
        )
    table = data if counts is None and is_anndata(data) else counts
    data = covariate_frame(data)
    parsed = Formula(formula, scope, pd.DataFrame() if data is None else data, baseline)
    if parsed.left and counts is not None:
        raise InputError(
            "The counts are given twice: as counts= and on the left of the formula. "
            "With counts=, write a one-sided formula such as '~ group'."
        )
    table = parsed.counts(data) if parsed.left else table
    if table is None and len(getattr(subset, "shape", ())) == 2:
        raise InputError(
            "The third argument is subset, as in statsmodels. Pass the counts as counts=."
        )
    if table is None:
        raise InputError("No counts: pass counts=, or name them on the left of the formula.")
    if data is None and is_anndata(table):
        data = table.obs
        parsed = Formula(formula, scope, data, baseline)
    if data is None:
        raise InputError("No covariates: pass them as data=, a DataFrame indexed by sample.")
    # Later changes to the caller's sheet must not reach an analysis that is run again.
    return Located(parsed, data.copy(), table)


def study_from_formula(located: Located, options: Options) -> Study:
    """Check the counts against the covariates, and build the design."""
    parsed, data, table = located
    notes: list[Note] = []
    unsure: list[Note] = []
    if isinstance(options.subset, str):
        chosen = queried(options.subset, data, parsed.scope, options.accept)
        notes.append(Note(f"Only the samples with {options.subset} were used."))
        unsure = missing_in_query(options.subset, data, chosen)
        options = replace(options, subset=chosen)
    learnt: dict[str, Any] = {}

    def build(
        variables: dict[str, Any], samples: pd.Index, taxa: int
    ) -> tuple[Design | None, Mask]:
        require_room(len(samples), taxa, parsed.least_widths(variables, samples))
        if not (defined := parsed.defined(variables, len(samples))).all():
            return None, defined
        learnt.update(variables)
        return parsed.build(variables, samples)

    study = assemble(table, data, _formula_variables(parsed, data), build, parsed.text, options)
    doubts = unsure + parsed.doubts + parsed.baseline_doubts(learnt, len(study.samples))
    for doubt in doubts:
        warn(doubt.text)
    notes += study.notes + doubts + parsed.differences_from_r(learnt)
    study = replace(study, notes=notes, coder=Coder(parsed, learnt, study.design))
    study = clustered_on_subjects(study, next(filter(None, parsed.terms), []))
    _check_study(study, options)
    return study


def _check_study(study: Study, options: Options) -> None:
    """Refuse a study that would mislead every test."""
    Y, X = study.counts, study.design.matrix
    named = zip(study.taxa.tolist(), study.lineages or [""] * Y.shape[1], strict=True)
    checks: dict[str, Callable[[], str | None]] = {
        "spelling": lambda: misspelt_level(study.design),
        "order": lambda: alphabetical_trend(
            [k for k in study.design.factors.values() if "Poly" in k.name], study.covariates
        ),
        "nested": lambda: nested_subjects(study),
        "lone_groups": lambda: lone_groups(options.groups, study),
        "pseudocount": lambda: pseudocount(Y),
        "blocks": lambda: disjoint_blocks(study.present, X, study.samples.tolist()),
        "markers": lambda: two_markers(
            Y, X, [f"{taxon} {lineage}".strip() for taxon, lineage in named], study.covariates
        ),
        "replicates": lambda: (
            technical_replicates(Y, X, study.samples) if study.clusters is None else None
        ),
    }
    for name, problem in checks.items():
        if name not in study.accepted:
            refuse(name, problem(), ())


def covariate_frame(data: Any) -> pd.DataFrame | None:
    """Return any table of covariates as a DataFrame."""
    if data is None or isinstance(data := as_pandas(data), pd.DataFrame):
        return data
    try:
        return data.obs if is_anndata(data) else as_frame(data)
    except (TypeError, ValueError) as error:
        raise InputError("data must be a DataFrame, or the path of a file.") from error


def _formula_variables(formula: Formula, data: pd.DataFrame) -> dict[str, Any]:
    """Collect what the formula reads for each sample, so that it loses the same rows."""
    variables: dict[str, Any] = {}
    for name in formula.variables:
        value = formula.scope.namespace.get(name)
        if (column := formula.column_for(name)) is not None:
            variables[name] = named_column(data, column)
        elif isinstance(value, pd.Series) or (
            isinstance(value, np.ndarray | list | pd.Categorical)
            and np.shape(value) == (len(data),)
        ):
            variables[name] = per_sample(value, labels_against(data, value), name)
        elif isinstance(value, pd.DataFrame | np.ndarray) and np.shape(value)[:1] == (len(data),):
            variables[name] = in_rows_of(labels_against(data, value), value, name)
    return variables


def _design_frame(exog: Any) -> pd.DataFrame:
    """Label a design's columns, as statsmodels does where they have no names."""
    if isinstance(exog := as_pandas(exog), pd.DataFrame):
        exog = indexed_by_text(exog)
    frame = as_frame(exog)
    for name, column in frame.infer_objects().items():
        if column.dtype.kind not in "biuf":
            raise InputError(
                f"The design column {name!r} is not numeric. Use from_formula to code factors."
            )
    if frame.empty:
        raise InputError("The design is empty; it needs at least an intercept.")
    if isinstance(exog, patsy.DesignMatrix):
        return frame.set_axis(exog.design_info.column_names, axis=1)
    if not isinstance(exog, pd.DataFrame | pd.Series):
        constant = (frame == 1).all().to_numpy()
        constant = constant & (np.cumsum(constant) == 1)
        numbers = np.cumsum(~constant)
        frame.columns = ["const" if c else f"x{k}" for c, k in zip(constant, numbers, strict=True)]
    return frame
