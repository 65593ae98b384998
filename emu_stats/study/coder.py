"""What a study keeps of its formula, in order to code samples that it has not seen."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Array
from ..errors import InputError
from .design import Design
from .formula import Formula


class Coder:
    """Codes covariates as the study's own ``variables`` were coded in its ``design``."""

    def __init__(self, formula: Formula, variables: dict[str, Any], design: Design) -> None:
        self._formula: Formula | None = formula
        # From these an unpickled coder learns the formula again.
        self._text, self._baseline = formula.text, formula.baseline
        self._variables, self._design = variables, design

    def code(self, covariates: pd.DataFrame) -> Array:
        """Return the design rows of new samples."""
        self._formula = self._formula or self._relearn()
        return self._formula.apply(self._variables, len(self._design.matrix), covariates)

    def _relearn(self) -> Formula:
        variables, own = self._variables, self._design
        advice = "Give predict a design matrix with the columns of exog_names instead."
        scope, columns = patsy.EvalEnvironment([{}]), pd.DataFrame(columns=[*variables])
        formula = Formula(self._text, scope, columns, self._baseline)
        try:
            design, _ = formula.build(variables, pd.RangeIndex(len(own.matrix)))
        except InputError as error:
            raise InputError(f"Pickling keeps no outside names. {error} {advice}") from error
        if design.columns != own.columns or not np.allclose(design.matrix, own.matrix):
            raise InputError(f"The formula no longer gives the model's design. {advice}")
        return formula

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects, which cannot be pickled."""
        return {**self.__dict__, "_formula": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Coder":
        """Share it, since patsy's objects cannot be copied and never change."""
        return self
