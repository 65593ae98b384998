"""How a formula's factor is evaluated: in floats where it may overflow, and from a baseline."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .expressions import functions_in


class FormulaFactor(patsy.EvalFactor):
    """A factor whose ``levels``, if they are given, have the baseline first."""

    def __init__(self, code: str, origin: Any = None, levels: list[Any] | None = None) -> None:
        super().__init__(code, origin)
        self.levels, self._functions = levels, functions_in(code)
        grows = re.search(r"\*|power|square|prod|multiply|\.pow\(", code)
        # Levels keep their spelling, and these operators and indexing need integers.
        self._in_floats = grows and not re.search(r"^C\(|[&|^~\[]|<<|>>|\bstr\b", code)

    def memorize_chunk(self, state: Any, which_pass: int, data: Mapping[str, Any]) -> None:
        """Let a spline or a scaling learn."""
        super().memorize_chunk(state, which_pass, self._visible(data))

    def eval(self, memorize_state: Any, data: Mapping[str, Any]) -> Any:
        """Return the factor's values."""
        values = super().eval(memorize_state, self._visible(data))
        if self.levels is None:
            return values
        return patsy.builtins.C(np.asarray(unboxed(values), dtype=object), levels=self.levels)

    def _visible(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out a column that would hide a function, as one called C would in ``C(x)``."""
        visible = {name: v for name, v in data.items() if name not in self._functions}
        if not self._in_floats:
            return visible
        return {
            name: v.astype(float) if isinstance(v, pd.Series) and v.dtype.kind in "iu" else v
            for name, v in visible.items()
        }


def unboxed(values: Any) -> Any:
    """Return what ``C()`` was given, or else the values themselves."""
    return values.data if hasattr(values, "contrast") else values


def levels_of(values: Any) -> list[Any] | None:
    """List the levels of a factor's values in patsy's order, or return None if they are numbers."""
    data = unboxed(values)
    if np.ndim(data) != 1:
        return None
    column = pd.Series(data)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    if data is values and column.dtype.kind in "iuf":
        return None
    return sorted(set(column.dropna().tolist()))


def level_text(level: object) -> str:
    """Write a level as a user would type it."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)
