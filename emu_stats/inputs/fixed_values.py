"""The design as it would be if every sample had given values of some variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array
from ..exceptions import InputError, examples, unknown_name, warn
from .covariates import tidy
from .new_samples import Coder
from .study import Study
from .substitution import Substitution


def checked_values(study: Study, at: Any) -> dict[str, Any]:
    """Check a user's ``at``, and return each value as the covariates hold it."""
    if not isinstance(at, Mapping):
        raise InputError(f"at must map variables to values, such as {{'day': 7}}, not {at!r}.")
    if not study.design.factors:
        raise InputError("at= needs a model built by from_formula. Write the contrast instead.")
    return {name: _checked_value(study, name, value) for name, value in at.items()}


def _checked_value(study: Study, name: str, value: Any) -> Any:
    if not (factors := study.design.factors_of(name)):
        known = {v for factor in study.design.factors.values() for v in factor.variables}
        raise unknown_name("variable of the formula", name, sorted(known))
    if not study.knows(name):
        raise InputError(f"The values of {name!r} were not saved with this fit. Fit it again.")
    if not np.isscalar(value):
        raise InputError(f"at takes one value of {name!r}, not {value!r}. Test each in turn.")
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


def design_at(study: Study, coder: Coder, values: dict[str, Any]) -> Array:
    """Return the design (n, p) with each of the variables fixed."""
    if (X := _by_substitution(study, values)) is not None:
        return X
    if not coder.knows_formula:
        raise InputError(
            "A loaded fit never evaluates its formula, so it cannot code these values. Choose "
            "values that some sample has, or fit the model again."
        )
    # The samples' own rows go along, to expose a term such as I(x - x.mean()) that would shift.
    own, n = study.covariates, len(study.samples)
    X = coder.code_covariates(pd.concat([own, own.assign(**values)], ignore_index=True))
    if not (np.allclose(X[:n], study.design.matrix) and np.isfinite(X).all()):
        raise InputError(
            f"The formula cannot be evaluated at these values of {examples(values)}. Choose "
            "values that some sample has, or use center() and standardize() in the formula."
        )
    return X[n:]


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
