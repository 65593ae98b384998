"""The model: counts and covariates, checked and ready to fit."""

import copy
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .constraints import ConstraintLike, assign_constraints
from .core.arrays import Array, Mask
from .core.estimate import SOLVERS, estimate
from .exceptions import InputError, examples, require_choice, warn
from .fit import Fit
from .inputs.alignment import in_rows_of, per_sample
from .inputs.counts import is_anndata
from .inputs.design import Design
from .inputs.formula import Formula, apply_design
from .inputs.labels import as_frame
from .inputs.study import Study, assemble, named_column
from .results import EmuResults
from .storage import read_fit


class EmuModel:
    """Fold changes in true abundance, from counts with unknown sample and taxon effects.

    Most analyses start from `from_formula`.

    Parameters
    ----------
    endog : DataFrame, array, sparse matrix, AnnData or biom.Table
        Counts, samples by taxa. Values need not be integers.
    exog : DataFrame or array
        The design, which must span an intercept. None is added.
    groups : array_like, optional
        A cluster for each row of `exog`, such as a cage or a subject.
    missing : {"drop", "raise"}
        What to do with samples that lack a covariate, a cluster or a depth.
    depth : float or array_like, optional
        Rescale each sample to this total, to put proportions on a count scale.

    Raises
    ------
    InputError
        If the tables are wrong or ambiguous.

    Warns
    -----
    DataWarning
        If samples or taxa are dropped, or the counts look like proportions.

    Notes
    -----
    The mean model is ``log E[Y_ij] = z_i + delta_j + x_i' beta_j``. The sample
    effects ``z`` leave each row of ``beta`` known only up to a shift, which a
    constraint fixes. The detection effects ``delta`` are absorbed by the intercept.

    References
    ----------
    Clausen, D. S., Teichman, S. and Willis, A. D. Estimating Fold Changes from
    Partially Observed Outcomes with Applications in Microbial Metagenomics.
    """

    _study: Study
    _design_info: patsy.DesignInfo | None = None
    # The covariates behind the design, from which an unpickled model relearns it.
    _variables: dict[str, Any] | None = None

    def __init__(
        self, endog: Any, exog: Any, groups: Any = None, missing: str = "drop", *, depth: Any = None
    ) -> None:
        frame = _design_frame(exog)
        names = [str(name) for name in frame.columns]

        def build(variables: dict[str, Any], _: pd.Index) -> tuple[Design, Mask]:
            matrix = np.column_stack([column.to_numpy(float) for column in variables.values()])
            return Design.from_matrix(matrix, names), np.ones(len(matrix), dtype=bool)

        self._study = assemble(
            endog, frame, {name: named_column(frame, name) for name in names}, build,
            formula=None, subset=None, groups=groups, depth=depth, missing=missing,
        )  # fmt: skip

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        subset: Any = None,
        *,
        counts: Any = None,
        groups: Any = None,
        missing: str = "drop",
        depth: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "EmuModel":
        """Create a model from an R-like formula.

        Parameters
        ----------
        formula : str
            ``"~ group + age"`` with `counts`; or with the counts on the left, as a
            table in the caller's scope (``"otu ~ group"``) or as columns of `data`
            (``"a + b + c ~ group"``). A formula is Python code, and is run as such.
        data : DataFrame
            Covariates, indexed by sample. Defaults to ``obs`` of an AnnData.
        subset : array_like, optional
            A boolean mask of the rows of `data`, or the labels to keep.
        counts : DataFrame, array, sparse matrix, AnnData or biom.Table, optional
            Matched to `data` by label. Taxa may be in rows if samples are labelled.
        groups : str or array_like, optional
            A column of clusters, or one cluster for each row of `data`.
        missing : {"drop", "raise"}
            What to do with samples that lack a value that the model uses.
        depth : str, float or array_like, optional
            Rescale each sample to this total, to put proportions on a count scale.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's other names are found: 0 is the caller's scope.

        Returns
        -------
        EmuModel
        """
        scope = patsy.EvalEnvironment.capture(eval_env, reference=1)
        table = data if counts is None and is_anndata(data) else counts
        data = _covariate_frame(data)
        parsed = Formula(formula, scope, pd.Index([]) if data is None else data.columns)
        if parsed.left and counts is not None:
            raise InputError(
                "The counts are given twice: as counts= and on the left of the formula. "
                "With counts=, write a one-sided formula such as '~ group'."
            )
        table = parsed.counts(data) if parsed.left else table
        if table is None:
            raise InputError("No counts: pass counts=, or name them on the left of the formula.")
        if data is None and is_anndata(table):
            data = table.obs
            parsed = Formula(formula, scope, data.columns)
        if data is None:
            raise InputError("No covariates: pass them as data=, a DataFrame indexed by sample.")

        model = cls.__new__(cls)

        def build(variables: dict[str, Any], samples: pd.Index) -> tuple[Design, Mask]:
            design, model._design_info, coded = parsed.build(variables, samples)
            model._variables = variables
            return design, coded

        model._study = assemble(
            table, data, _formula_variables(parsed, data), build,
            formula=formula, subset=subset, groups=groups, depth=depth, missing=missing,
        )  # fmt: skip
        return model

    @classmethod
    def _from_study(cls, study: Study) -> "EmuModel":
        model = cls.__new__(cls)
        model._study = study
        return model

    @property
    def endog(self) -> Array:
        """The counts used, samples by taxa; read-only."""
        return _read_only(self._study.counts)

    @property
    def exog(self) -> Array:
        """The design, samples by columns; read-only."""
        return _read_only(self._study.design.matrix)

    @property
    def endog_names(self) -> list[Hashable]:
        """The taxa used."""
        return self._study.taxa.tolist()

    @property
    def exog_names(self) -> list[str]:
        """The design columns."""
        return list(self._study.design.columns)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._study.formula

    @property
    def dropped_samples(self) -> pd.Series:
        """The reason for leaving out each dropped sample."""
        return pd.Series(dict(self._study.dropped_samples), dtype=object, name="reason")

    @property
    def dropped_taxa(self) -> pd.Series:
        """The reason for leaving out each dropped taxon."""
        return pd.Series(dict(self._study.dropped_taxa), dtype=object, name="reason")

    def fit(
        self,
        constraint: ConstraintLike = "smoothed_median",
        *,
        penalize: bool = True,
        cov_type: str = "robust",
        method: str = "newton",
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float = 1e-7,
    ) -> EmuResults:
        """Estimate the log fold changes.

        Parameters
        ----------
        constraint : str, constraint or dict
            What the estimates are relative to: ``"smoothed_median"``, ``"mean"``,
            `SmoothedMedian`, `Mean`, `Reference`, `Custom`, or a dict from term to
            one of these. Terms that a dict leaves out get the smoothed median.
        penalize : bool
            Use Firth's penalty, which keeps every estimate finite.
        cov_type : {"robust", "naive"}
            The sandwich, or the inverse information, which assumes Poisson counts.
            Score tests are always robust.
        method : {"newton", "coordinate"}
            The default solver, or the paper's Algorithms 1 to 3.
        start_params : array_like, optional
            Coefficients to start from, design columns by taxa.
        maxiter : int, optional
            The most rounds: by default 200 for Newton and 2,000 for coordinate descent.
        tol : float
            The largest remaining step, in model-based standard errors.

        Returns
        -------
        EmuResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, as an unpenalized one cannot under separation.
        """
        study = self._study
        require_choice("cov_type", cov_type, ("robust", "naive"))
        require_choice("method", method, SOLVERS)
        if not tol > 0 or (maxiter is not None and maxiter < 0):
            raise InputError("tol must be positive, and maxiter cannot be negative.")
        constraints = assign_constraints(constraint, study)
        found = estimate(
            study.design.matrix, study.counts, penalize=bool(penalize), method=method,
            start=self._start(start_params), tol=tol, maxiter=maxiter,
        )  # fmt: skip
        if found.diverging.any():
            warn(
                "The unpenalized fit did not converge. Under separation these taxa have infinite "
                f"estimates: {examples(study.taxa[found.diverging], 20)}. Use penalize=True.",
                ConvergenceWarning,
            )
        elif not found.converged:
            warn(
                f"The fit did not converge in {found.iterations} rounds, so do not rely on it. "
                "Raise maxiter, or look for outlying covariates and nearly aliased columns.",
                ConvergenceWarning,
            )
        return EmuResults(self, Fit(study, found, bool(penalize), cov_type, method), constraints)

    def _start(self, start: Any) -> Array | None:
        if start is None:
            return None
        if isinstance(start, pd.DataFrame):
            start = start.reindex(index=self.exog_names, columns=self.endog_names)
        values, shape = np.asarray(start, dtype=float), (self.exog.shape[1], self.endog.shape[1])
        if values.shape != shape or not np.isfinite(values).all():
            raise InputError(f"start_params must be finite, design columns by taxa: {shape}.")
        return values

    def _code(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the design rows and labels of new samples."""
        names = self.exog_names
        frame = pd.DataFrame(data).rename(columns=str)
        if isinstance(data, np.ndarray) and frame.shape[1] == len(names):
            matrix = frame.to_numpy(float)
        elif set(names) <= set(frame.columns):
            matrix = frame[names].to_numpy(float)
        elif self._variables is not None and not isinstance(data, np.ndarray):
            matrix = apply_design(self._design_info or self._relearn(self._variables), frame)
        else:
            raise InputError(
                f"predict needs a design matrix with the columns {examples(names, 20)}. Only a "
                "model built by from_formula can code raw covariates; a loaded fit never "
                "evaluates its stored formula."
            )
        if not np.isfinite(matrix).all():
            raise InputError("The new data have missing or infinite values.")
        return matrix, frame.index

    def _relearn(self, variables: dict[str, Any]) -> patsy.DesignInfo:
        advice = "Give predict a design matrix with the columns of exog_names instead."
        formula = Formula(str(self.formula), patsy.EvalEnvironment([{}]), pd.Index(variables))
        try:
            design, info, _ = formula.build(variables, self._study.samples)
        except InputError as error:
            raise InputError(f"Pickling keeps no outside names. {error} {advice}") from error
        if design.columns != self.exog_names or not np.allclose(design.matrix, self.exog):
            raise InputError(f"The formula no longer gives the model's design. {advice}")
        self._design_info = info
        return info

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects, which cannot be pickled."""
        return {**self.__dict__, "_design_info": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "EmuModel":
        """Share patsy's objects, which cannot be copied and never change."""
        clone = type(self).__new__(type(self))
        clone.__dict__ = copy.deepcopy(self.__getstate__(), memo)
        clone._design_info = self._design_info
        return clone

    def __repr__(self) -> str:
        """Give the formula and the sizes."""
        n, J = self.endog.shape
        return f"<EmuModel {self.formula or self.exog_names!r}: {n} samples, {J} taxa>"


def load(path: str | os.PathLike[str]) -> EmuResults:
    """Open a fit that `EmuResults.save` wrote.

    No code is evaluated, the stored formula included. So `EmuResults.predict` needs
    a design matrix, and a `Custom` constraint must be supplied again for new tests.

    Parameters
    ----------
    path : path

    Returns
    -------
    EmuResults

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    """
    fit, constraints = read_fit(path)
    return EmuResults(EmuModel._from_study(fit.study), fit, constraints)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _covariate_frame(data: Any) -> pd.DataFrame | None:
    if data is None or isinstance(data, pd.DataFrame):
        return data
    try:
        return data.obs if is_anndata(data) else as_frame(data)
    except (TypeError, ValueError) as error:
        raise InputError("data must be a DataFrame; for a file, use read_samples(path).") from error


def _formula_variables(formula: Formula, data: pd.DataFrame) -> dict[str, Any]:
    """Collect what the formula reads for each sample, so that it loses the same rows."""
    columns = set(map(str, data.columns))
    variables: dict[str, Any] = {}
    for name in formula.variables:
        value = formula.scope.namespace.get(name)
        if name in columns:
            variables[name] = named_column(data, name)
        elif isinstance(value, pd.Series) or (
            isinstance(value, np.ndarray | list | pd.Categorical)
            and np.shape(value) == (len(data),)
        ):
            variables[name] = per_sample(value, data.index, name)
        elif isinstance(value, pd.DataFrame | np.ndarray) and np.shape(value)[:1] == (len(data),):
            variables[name] = in_rows_of(data.index, value, name)
    return variables


def _design_frame(exog: Any) -> pd.DataFrame:
    """Label a design's columns, as statsmodels does where they have no names."""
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
