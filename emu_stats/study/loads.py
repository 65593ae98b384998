"""Each sample's measured total, by which fold changes become absolute."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, examples
from .study import Study

EQUAL = "equal"
# The same, for the package's own calls, which no column of that name can confuse.
EQUAL_LOADS = ...
# Logs and Ct values of any real load lie in this range, and within this ratio of one another.
# Loads themselves differ by more than that.
LOG_RANGE, LOG_RATIO = (2, 50), 3.5
_LOG_NAME = re.compile(r"(?<![a-z])(log|ln|lg|ct|cq)(?![a-z])|^log", re.IGNORECASE)


def are_equal(load: Any) -> bool:
    """Say whether the argument ``load`` asks for shares of the reads."""
    return load is EQUAL_LOADS or (isinstance(load, str) and load == EQUAL)


def loads_of(study: Study, load: Any) -> pd.Series:
    """Return a positive load for each sample."""
    if are_equal(load):
        if load is not EQUAL_LOADS and study.knows(EQUAL):
            raise InputError(
                "The load 'equal' is ambiguous, since a column has that name. Rename the column."
            )
        return pd.Series(1.0, study.samples, name=EQUAL)
    given = study.per_sample(load, "load")
    values = (
        pd.to_numeric(given, errors="coerce").astype(float).rename(given.name and str(given.name))
    )
    if (missing := given.isna().to_numpy()).any():
        raise InputError(
            f"The load is missing for the samples {examples(study.samples[missing])}. Fill in the "
            "values, or leave those samples out of the model."
        )
    if (bad := ~(np.isfinite(values) & (values > 0)).to_numpy()).any():
        # One entry of text keeps a whole column from being read, with its marks for thousands.
        words = bad & ~given.astype(str).str.fullmatch(r"\d[\d,.' ]*([eE][-+]?\d+)?").to_numpy()
        bad = words if words.any() else bad
        raise InputError(
            f"The load must be a positive number, but is {examples(given[bad], 3)} for the samples "
            f"{examples(study.samples[bad], 3)}. Give totals, not their logs, and leave out "
            "samples whose load could not be measured."
        )
    return values


def logged_loads(loads: pd.Series) -> str | None:
    """Notice loads that are logs or Ct values, by their name or their narrow range."""
    low, high = loads.min(), loads.max()
    narrow = low >= LOG_RANGE[0] and high <= LOG_RATIO * low
    if low == high or high > LOG_RANGE[1] or not (narrow or _LOG_NAME.search(str(loads.name))):
        return None
    return (
        f"The loads, from {low:.3g} to {high:.3g}, look like logs or Ct values. Give the totals "
        f"themselves: 10 ** load for common logs, or 2.0 ** -load for Ct values."
    )
