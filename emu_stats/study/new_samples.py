"""Design rows for samples that the model has not seen, or for its own at other values."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, examples, unknown_name, warn
from .design import Substitution
from .expressions import quoted
from .frames import as_pandas, tidy
from .study import Study


def design_rows(study: Study, data: Any) -> tuple[Array, pd.Index]:
    """Return the design rows and labels of new samples, given as covariates or as rows."""
    names = study.design.columns
    if isinstance(data, pd.Series) and data.name not in study.covariates:
        data = data.to_dict()
    if isinstance(data, np.ndarray):
        data = np.atleast_2d(data)
    if isinstance(data, Mapping) and not any(map(pd.api.types.is_list_like, data.values())):
        data = [data]
    frame = pd.DataFrame(as_pandas(data)).rename(columns=str)
    if isinstance(data, np.ndarray) and frame.shape[1] == len(names):
        matrix = frame.to_numpy(float)
    elif set(names) <= set(frame.columns):
        matrix = frame[names].to_numpy(float)
    elif study.coder is not None and not isinstance(data, np.ndarray):
        matrix = study.coder.code(frame)
    else:
        raise InputError(
            f"This needs a design matrix with the columns {examples(names, 20)}. Only a "
            "model built by from_formula can code raw covariates; a loaded fit never "
            "evaluates its stored formula."
        )
    if not np.isfinite(matrix).all():
        raise InputError("The new data have missing or infinite values.")
    return matrix, frame.index


def checked_values(study: Study, at: Any) -> dict[str, Any]:
    """Check a user's ``at``, and return each value as the covariates hold it."""
    if not isinstance(at, Mapping):
        raise InputError(f"at must map variables to values, such as {{'day': 7}}, not {at!r}.")
    if not study.design.factors:
        raise InputError("at= needs a model built by from_formula. Write the contrast instead.")
    return {name: _checked_value(study, name, value) for name, value in at.items()}


def each_setting(at: Any) -> list[dict[str, Any]] | None:
    """List the combinations of an ``at`` that has lists of values, or return None."""
    if not isinstance(at, Mapping) or not any(map(pd.api.types.is_list_like, at.values())):
        return None
    lists = [list(v) if pd.api.types.is_list_like(v) else [v] for v in at.values()]
    for name, values in zip(at, lists, strict=True):
        if not values or len(set(map(str, values))) < len(values):
            raise InputError(f"at must list one or more values of {name!r}, and each only once.")
    return [dict(zip(at, values, strict=True)) for values in product(*lists)]


def _checked_value(study: Study, name: str, value: Any) -> Any:
    if not (factors := study.design.factors_of(name)):
        if study.knows(name):
            raise InputError(
                f"{name!r} is not in the formula. To compare at its values, add its interaction "
                f"with the tested variable, as in '~ group * {quoted(name)}'."
            )
        raise unknown_name("variable of the formula", name, study.design.variables)
    if not study.knows(name):
        raise InputError(f"The values of {name!r} were not saved with this fit. Fit it again.")
    if not np.isscalar(value):
        raise InputError(
            f"Here at takes one value of {name!r}, not {value!r}. A test takes a list."
        )
    column = tidy(study.covariates[name])
    number = pd.to_numeric(value, errors="coerce")
    for level in column.unique():
        if str(level) == str(value) or (not isinstance(level, str) and level == number):
            return level
    if column.dtype.kind not in "iuf" or any(f.name.startswith("C(") for f in factors):
        levels = sorted(column.unique().tolist(), key=str)
        raise InputError(
            f"{value!r} is not a level of {name!r}. Its levels are {examples(levels, 12)}."
        )
    if not np.isfinite(number):
        raise InputError(f"at needs a finite number for {name!r}, not {value!r}.")
    if not column.min() <= number <= column.max():
        warn(
            f"{name} = {number:g} is outside the samples' range, {column.min():g} to "
            f"{column.max():g}, so the result is an extrapolation."
        )
    return float(number)


def design_at(study: Study, values: dict[str, Any]) -> Array:
    """Return the design (n, p) with each of the variables fixed."""
    if (X := _by_substitution(study, values)) is not None:
        return X
    if study.coder is None:
        raise InputError(
            "A loaded fit never evaluates its formula, so it cannot code these values. Choose "
            "values that some sample has, or fit the model again."
        )
    X = study.coder.code(study.covariates.assign(**values))
    if not np.isfinite(X).all():
        raise InputError(f"The formula cannot be evaluated at these values of {examples(values)}.")
    return X


def _by_substitution(study: Study, values: dict[str, Any]) -> Array | None:
    """Reuse the coding of a sample that has the value, which needs no formula."""
    design, X = study.design, study.design.matrix
    for name, value in values.items():
        factors = design.factors_of(name)
        substitution = Substitution(design, {factor.name for factor in factors})
        if not substitution.exact or any(factor.variables != [name] for factor in factors):
            return None
        own = substitution.own[(tidy(study.covariates[name]) == value).to_numpy()][:1]
        if not len(own):
            plain = [factor.short_name for factor in factors] == [name]
            if not plain or substitution.own.shape[1] != 1:
                return None
            own = np.array([[value]], dtype=float)
        X = substitution.apply(X, np.repeat(own, len(X), axis=0))
    return X
