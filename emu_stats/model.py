"""The model: counts and covariates, checked and ready to fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any, NamedTuple

import pandas as pd
import patsy
from numpy.typing import ArrayLike

from .arguments import (
    PathLike,
    PerSample,
    TableLike,
    TaxonomyLike,
    Terms,
    Values,
    explaining,
    shared,
)
from .arrays import Array
from .errors import InputError
from .glm.centred_fit import CentredFit
from .glm.fit import fit_study, with_cov_kwds
from .hypotheses.constraints import ConstraintLike, assign_constraints
from .io.saved_fits import read_fit
from .io.studies import model_inputs
from .results import EmuResults
from .study.assembly import Options
from .study.entry import study_from_matrix
from .study.study import Study


class ModelData(NamedTuple):
    """A model's samples, and the rows of its table of tests, under statsmodels' names."""

    frame: pd.DataFrame
    row_labels: pd.Index
    param_names: pd.Index


@shared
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
    {exclude, accept, layer, taxonomy, min_prevalence, min_depth}

    Raises
    ------
    InputError
        If the tables are wrong or ambiguous.

    Warns
    -----
    DataWarning
        If samples or taxa are dropped.

    Notes
    -----
    The mean model is ``log E[Y_ij] = z_i + delta_j + x_i' beta_j``. The sample
    effects ``z`` leave each row of ``beta`` known only up to a shift, which a
    constraint fixes. The detection effects ``delta`` are absorbed by the intercept.

    References
    ----------
    Clausen, D. S., Teichman, S. and Willis, A. D. (2026). Estimating Ratios of Means of
    Multicategory Data Observed with Sample and Category Perturbations. Biometrika.
    doi:10.1093/biomet/asag009.
    """

    _tested: pd.Index | None = None

    @explaining
    def __init__(
        self,
        endog: TableLike,
        exog: TableLike,
        groups: PerSample | None = None,
        missing: str = "drop",
        *,
        depth: PerSample | None = None,
        layer: str | None = None,
        taxonomy: TaxonomyLike | None = None,
        min_prevalence: float | None = None,
        min_depth: float | None = None,
        exclude: Terms | None = None,
        accept: Terms | None = None,
    ) -> None:
        options = Options(
            groups=groups,
            depth=depth,
            missing=missing,
            layer=layer,
            taxonomy=taxonomy,
            min_prevalence=min_prevalence,
            min_depth=min_depth,
            exclude=exclude,
            accept=accept,
        )
        self._study = study_from_matrix(endog, exog, options)

    @classmethod
    @explaining
    @shared
    def from_formula(
        cls,
        formula: str,
        data: TableLike | PathLike | None = None,
        subset: str | ArrayLike | None = None,
        *,
        counts: TableLike | PathLike | Sequence[PathLike] | None = None,
        groups: PerSample | None = None,
        missing: str = "drop",
        depth: PerSample | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        layer: str | None = None,
        taxonomy: TaxonomyLike | PathLike | None = None,
        min_prevalence: float | None = None,
        min_depth: float | None = None,
        baseline: Values | None = None,
        rank: str | None = None,
        exclude: Terms | None = None,
        accept: Terms | None = None,
    ) -> EmuModel:
        """Create a model from an R-like formula.

        Parameters
        ----------
        formula : str
            ``"~ group + age"`` with `counts`; or with the counts on the left, as a
            table in the caller's scope (``"otu ~ group"``) or as columns of `data`
            (``"a + b + c ~ group"``). A formula is Python code, and is run as such.
        data : DataFrame or path
            Covariates, indexed by sample. The default is those that came with the counts.
        {subset}
        counts : DataFrame, array, sparse matrix, AnnData, biom.Table or path, optional
            Or a folder or a list of reports. Matched to `data` by label. Taxa may be in rows if
            samples are labelled.
        {groups}
        missing : {"drop", "raise"}
            What to do with samples that lack a value that the model uses.
        depth : str, float or array_like, optional
            Rescale each sample to this total, to put proportions on a count scale.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's other names are found: 0 is the caller's scope.
        {exclude, accept, layer, taxonomy, min_prevalence, min_depth, baseline}
        rank : str, optional
            Sum the taxa to this rank, such as ``"genus"``.

        Returns
        -------
        EmuModel

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> EmuModel.from_formula("~ group", samples, counts=counts)
        <EmuModel '~ group': 40 samples, 20 taxa>
        """
        scope = patsy.EvalEnvironment.capture(eval_env, reference=2)
        options = Options(
            subset=subset,
            groups=groups,
            depth=depth,
            missing=missing,
            layer=layer,
            taxonomy=taxonomy,
            min_prevalence=min_prevalence,
            min_depth=min_depth,
            exclude=exclude,
            accept=accept,
        )
        if rank is not None and (not isinstance(rank, str) or rank == "all"):
            raise InputError(
                f"A model has one rank, not {rank!r}. differential_abundance takes several."
            )
        modelled = model_inputs(formula, scope, data, counts, options, baseline=baseline, rank=rank)
        return cls._of(modelled.study)

    @classmethod
    def _of(cls, study: Study) -> EmuModel:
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
    def nobs(self) -> int:
        """The number of samples used."""
        return len(self._study.samples)

    @property
    def groups(self) -> pd.Series | None:
        """Each sample's cluster, or None if the samples are independent."""
        study = self._study
        if study.clusters is None:
            return None
        return pd.Series(
            study.unit_labels[study.clusters], study.samples.copy(), name=study.cluster_name
        )

    @property
    def data(self) -> ModelData:
        """The sheet's rows that were used, as ``data.frame``, and their ``data.row_labels``."""
        study = self._study
        tested = study.taxa if self._tested is None else self._tested
        return ModelData(study.covariates.copy(), study.samples.copy(), tested.copy())

    def _with_rows(self, rows: pd.Index) -> EmuModel:
        """Name the rows of a table of tests, which statsmodels' ``summary_col`` seeks here."""
        if rows.equals(self._study.taxa):
            return self
        named = copy(self)
        named._tested = rows.to_flat_index()
        return named

    @property
    def dropped_samples(self) -> pd.Series:
        """The reason for leaving out each dropped sample."""
        return pd.Series(dict(self._study.dropped_samples), dtype=object, name="reason")

    @property
    def dropped_taxa(self) -> pd.Series:
        """The reason for leaving out each dropped taxon."""
        return pd.Series(dict(self._study.dropped_taxa), dtype=object, name="reason")

    @explaining
    @shared
    def fit(
        self,
        constraint: ConstraintLike = None,
        *,
        penalize: bool = True,
        cov_type: str = "HC3",
        method: str = "newton",
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float = 1e-7,
        cov_kwds: dict[str, Any] | None = None,
    ) -> EmuResults[EmuModel]:
        """Estimate the log fold changes.

        Parameters
        ----------
        {constraint}
        penalize : bool
            Use Firth's penalty, which keeps every estimate finite.
        {cov_type}
        method : {"newton", "coordinate"}
            The default solver, or the paper's Algorithms 1 to 3.
        start_params : array_like, optional
            Coefficients to start from, design columns by taxa.
        maxiter : int, optional
            The most rounds: by default 200 for Newton and 2,000 for coordinate descent.
        tol : float
            The largest remaining step, in model-based standard errors.
        {cov_kwds}

        Returns
        -------
        EmuResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, as an unpenalized one cannot under separation. It then
            gives no p-values.

        Examples
        --------
        >>> from emu_stats import EmuModel, Reference, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> model = EmuModel.from_formula("~ group", samples, counts=counts)
        >>> results = model.fit(Reference("taxon_10"))
        >>> float(results.params.loc["group[T.treated]", "taxon_10"])
        0.0
        """
        constraints = assign_constraints(constraint, self._study)
        study = with_cov_kwds(self._study, cov_type, cov_kwds)
        fit = fit_study(
            study, penalize, cov_type, method=method, start=start_params, maxiter=maxiter, tol=tol
        )
        return EmuResults(self, CentredFit(fit, constraints))

    def __repr__(self) -> str:
        """Give the formula and the sizes."""
        n, J = self.endog.shape
        return f"<EmuModel {self.formula or self.exog_names!r}: {n} samples, {J} taxa>"


def load(path: PathLike) -> EmuResults[EmuModel]:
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
    centred = read_fit(path)
    return EmuResults(EmuModel._of(centred.study), centred)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
