"""Design rows for samples that the model has not seen."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.algebra.arrays import Array
from ..exceptions import InputError, examples
from .foreign import as_pandas
from .formula import Formula, apply_design
from .study import Study


class Coder:
    """Codes covariates as a study's own were coded, if it still has patsy's rules for that."""

    def __init__(
        self,
        study: Study,
        info: patsy.DesignInfo | None = None,
        variables: dict[str, Any] | None = None,
    ) -> None:
        self._study, self._info = study, info
        # The covariates behind the design, from which an unpickled coder relearns it.
        self._variables = variables

    @property
    def knows_formula(self) -> bool:
        """Whether raw covariates can be coded. A loaded fit never evaluates its formula."""
        return self._variables is not None

    def code(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the design rows and labels of new samples, given as covariates or as rows."""
        names = self._study.design.columns
        frame = pd.DataFrame(as_pandas(data)).rename(columns=str)
        if isinstance(data, np.ndarray) and frame.shape[1] == len(names):
            matrix = frame.to_numpy(float)
        elif set(names) <= set(frame.columns):
            matrix = frame[names].to_numpy(float)
        elif self.knows_formula and not isinstance(data, np.ndarray):
            matrix = self.code_covariates(frame)
        else:
            raise InputError(
                f"predict needs a design matrix with the columns {examples(names, 20)}. Only a "
                "model built by from_formula can code raw covariates; a loaded fit never "
                "evaluates its stored formula."
            )
        if not np.isfinite(matrix).all():
            raise InputError("The new data have missing or infinite values.")
        return matrix, frame.index

    def code_covariates(self, frame: pd.DataFrame) -> Array:
        """Evaluate the formula on raw covariates."""
        self._info = self._info or self._relearn()
        return apply_design(self._info, frame)

    def _relearn(self) -> patsy.DesignInfo:
        study, variables = self._study, self._variables or {}
        advice = "Give predict a design matrix with the columns of exog_names instead."
        formula = Formula(
            str(study.formula), patsy.EvalEnvironment([{}]), pd.DataFrame(columns=[*variables])
        )
        try:
            design, info, _ = formula.build(variables, study.samples)
        except InputError as error:
            raise InputError(f"Pickling keeps no outside names. {error} {advice}") from error
        own = study.design
        if design.columns != own.columns or not np.allclose(design.matrix, own.matrix):
            raise InputError(f"The formula no longer gives the model's design. {advice}")
        return info

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects, which cannot be pickled."""
        return {**self.__dict__, "_info": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Coder":
        """Share patsy's objects, which cannot be copied and never change."""
        study, variables = copy.deepcopy((self._study, self._variables), memo)
        return Coder(study, self._info, variables)
