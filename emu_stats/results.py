"""The results of a fit, under one choice of constraints."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.iolib.summary import Summary

from .analysis.calibration import run_replicates
from .analysis.checks import check_fit, check_question
from .analysis.running import best_supported, give_warnings, run_questions
from .arguments import (
    HypothesisLike,
    PathLike,
    PerSample,
    TableLike,
    Taxa,
    Terms,
    Values,
    explaining,
    shared,
)
from .arrays import Array
from .errors import InputError, quietly
from .glm.centred_fit import (
    CentredFit,
    by_column,
    coefficient_covariance,
    summary_frame,
    wald_intervals,
)
from .glm.fit import checked_cov_type, with_cov_kwds
from .hypotheses.conditions import Conditions
from .hypotheses.constraints import Constraint, ConstraintLike, assign_constraints
from .hypotheses.contrasts import Hypothesis, pairwise_hypotheses, parse_hypothesis, term_hypotheses
from .hypotheses.question import Question
from .io.atomic import require_no_input
from .io.saved_fits import write_fit
from .postestimation import Calibration, Influence, Prediction
from .report.account import Family
from .report.figure_data import first_variable, panels, with_means
from .report.plots import taxon as taxon_plot
from .report.provenance import provenance_of
from .report.summaries import summarise_fit, summarise_nothing
from .score.test import score_intervals
from .study.new_samples import design_rows, each_setting
from .study.subjects import subject_columns
from .taxon_tests import TaxonTests
from .tested import Settings, named_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The model imports this module, so its class is known here only as a parameter.
Model = TypeVar("Model", bound=Any)

# What statsmodels' results offer and these do not, each with its reason or its replacement.
_TESTS = (
    "Each taxon has its own test: use shift_test, permutation_test, score_test or wald_test, "
    "which take contrasts and joint hypotheses."
)
_NO_LIKELIHOOD = (
    "The likelihood is only a working one, since real counts are far more dispersed, so it cannot "
    "compare models. Test the added terms jointly, with permutation_test or score_test, or set "
    "fits side by side with compare_fits."
)
_UNSUPPORTED = {
    **dict.fromkeys(("t_test", "f_test", "fvalue", "f_pvalue", "compare_f_test"), _TESTS),
    "t_test_pairwise": "Use permutation_test_pairwise, score_test_pairwise or wald_test_pairwise.",
    **dict.fromkeys(
        ("aic", "bic", "bic_llf", "info_criteria", "deviance", "null_deviance", "llnull", "llr",
         "llr_pvalue", "compare_lr_test", "compare_lm_test", "rsquared", "rsquared_adj",
         "prsquared", "pseudo_rsquared", "pearson_chi2"),
        _NO_LIKELIHOOD,
    ),
    **dict.fromkeys(
        ("resid_deviance", "resid_anscombe", "resid_working", "resid_response"),
        "Use resid, the counts less their fitted values, or resid_pearson.",
    ),
    "get_margeff": "Use get_prediction, or a test with at= or average_over=.",
    "outlier_test": "Use get_influence().dfbetas(hypothesis).",
    "scale": "No dispersion is estimated; the sandwich covariance allows for any.",
    "summary2": "Use summary or summary_frame.",
    "qvalues": "They belong to a test: use wald_test(hypothesis).qvalues.",
}  # fmt: skip


class EmuResults(Generic[Model]):
    """Estimates, errors and tests, as returned by `EmuModel.fit`. They never change.

    Coefficients are natural logs of fold changes, relative to the constraint.
    """

    def __init__(self, model: Model, centred: CentredFit) -> None:
        self._model, self._centred = model, centred
        self._fit, self._study = centred.fit, centred.study
        check_fit(centred)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each design column."""
        return dict(zip(self._study.design.columns, self._centred.constraints, strict=True))

    @property
    def cov_type(self) -> str:
        """The kind of covariance: ``"robust"``, ``"HC3"``, ``"cluster"`` or ``"naive"``."""
        return self._fit.cov_type

    @property
    def use_t(self) -> bool:
        """Whether intervals and Wald tests use the t distribution, as they do with ``"HC3"``."""
        return self._fit.jackknifed

    @property
    def df_resid_inference(self) -> pd.DataFrame:
        """The degrees of freedom of t, as a table, since each taxon has its own."""
        return by_column(self._centred, "df_denom")

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite optimum."""
        return self._fit.estimate.converged

    @property
    def nobs(self) -> int:
        """The number of samples used."""
        return len(self._study.samples)

    @property
    def df_model(self) -> int:
        """The number of design columns, less the intercept: what each taxon's model uses."""
        return len(self._study.design.columns) - 1

    @property
    def df_resid(self) -> int:
        """The number of samples, less the design columns. No test here depends on it."""
        return self.nobs - len(self._study.design.columns)

    @property
    def params(self) -> pd.DataFrame:
        """Log fold changes, design columns by taxa. The intercept includes detection effects."""
        return by_column(self._centred, "estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, design columns by taxa."""
        return by_column(self._centred, "se")

    @property
    def tvalues(self) -> pd.DataFrame:
        """Wald statistics, t if `use_t` and otherwise z, design columns by taxa."""
        return by_column(self._centred, "z")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Wald p-values, design columns by taxa.

        The intercept's row compares a taxon's baseline reads with the centre's. Detection
        efficiency is part of that, so it says nothing about true abundance.
        """
        return by_column(self._centred, "pvalue")

    @property
    def llf(self) -> float:
        """The multinomial log-likelihood ``sum(Y log P)`` of the counts, without the penalty."""
        eta = self._study.design.matrix @ self._fit.estimate.B
        return float(np.vdot(self._fit.counts, special.log_softmax(eta, axis=1)))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Expected counts, samples by taxa; each row sums to the sample's total."""
        return self._by_sample(self._centred.fitted_counts)

    @property
    def resid(self) -> pd.DataFrame:
        """The counts less their fitted values, samples by taxa."""
        return self._by_sample(self._fit.counts - self._centred.fitted_counts)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square roots of the fitted values, samples by taxa."""
        mu = self._centred.fitted_counts
        return self._by_sample((self._fit.counts - mu) / np.sqrt(np.maximum(mu, 1e-300)))

    @property
    def sample_effects(self) -> pd.Series:
        """The ``z`` for which ``exp(z + exog @ params)`` gives the fitted values."""
        return pd.Series(
            self._centred.sample_effects, index=self._study.samples.copy(), name="sample_effect"
        )

    @property
    def augmented_counts(self) -> pd.DataFrame:
        """The counts plus the penalty's pseudocounts, on which errors and score tests rest."""
        return self._by_sample(self._fit.estimate.Ya.copy())

    @explaining
    def predict(
        self, data: TableLike | Values | None = None, *, exog: TableLike | None = None
    ) -> pd.DataFrame:
        """Return expected observed proportions, which still include detection effects.

        Parameters
        ----------
        data : DataFrame, dict or array, optional
            New covariates, or a design matrix with the columns of ``exog_names``. A
            fit from `load` needs the design matrix. The default is the samples used.
        exog : DataFrame or array, optional
            The same, under statsmodels' name.

        Returns
        -------
        DataFrame
            Samples by taxa; each row sums to 1.
        """
        if data is not None and exog is not None:
            raise InputError("data and exog are one argument. Give it once.")
        study, data = self._study, data if exog is None else exog
        X, rows = (study.design.matrix, study.samples) if data is None else design_rows(study, data)
        proportions = special.softmax(X @ self._fit.estimate.B, axis=1)
        return pd.DataFrame(proportions, index=rows.copy(), columns=study.taxa.copy())

    def get_prediction(
        self, data: TableLike | Values | None = None, against: TableLike | Values | None = None
    ) -> Prediction:
        """Return each taxon's log fold change at new covariates, against one row of them.

        With a spline, no coefficient means anything alone, and this gives the curve with its band.

        Parameters
        ----------
        data : DataFrame, dict or array, optional
            New covariates, or a design matrix, as in `predict`. The default is the samples used.
        against : DataFrame, Series, dict or array, optional
            One row of the same kind. The default is the mean row of the design.

        Returns
        -------
        Prediction
            Each row is a contrast, centred by the constraint, with the errors of the fit.

        Examples
        --------
        >>> from emu_stats import EmuModel, example_study
        >>> counts, samples, _ = example_study()
        >>> results = EmuModel.from_formula("~ bs(age, df=3)", samples, counts=counts).fit()
        >>> curve = results.get_prediction({"age": [40, 50, 60]}, against={"age": 50})
        >>> list(curve.summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        study = self._study
        X, rows = (study.design.matrix, study.samples) if data is None else design_rows(study, data)
        base = study.design.matrix.mean(axis=0, keepdims=True)
        if against is not None:
            base = design_rows(study, against)[0]
        if len(base) != 1:
            raise InputError(f"against must be one row of covariates, and has {len(base)}.")
        return Prediction(self._centred, X - base, rows)

    @shared
    def with_constraint(self, constraint: ConstraintLike) -> EmuResults[Model]:
        """Return results from the same fit, relative to something else.

        Parameters
        ----------
        {constraint}

        Returns
        -------
        EmuResults
        """
        constraints = assign_constraints(constraint, self._study)
        return EmuResults(self._model, replace(self._centred, constraints=constraints))

    @explaining
    @shared
    def get_robustcov_results(
        self,
        cov_type: str = "HC3",
        *,
        cov_kwds: dict[str, Any] | None = None,
        groups: PerSample | None = None,
    ) -> EmuResults[Model]:
        """Return results from the same fit and constraint, under another covariance.

        Parameters
        ----------
        {cov_type, cov_kwds}
        groups : str, list of str or array_like, optional
            Short for ``cov_kwds={"groups": groups}``, as in statsmodels.

        Returns
        -------
        EmuResults

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> results.get_robustcov_results("robust").use_t
        False
        """
        if groups is not None:
            if cov_kwds is not None:
                raise InputError("groups and cov_kwds are one argument. Give it once.")
            cov_kwds = {"groups": groups}
        # Clusters from an earlier cov_kwds belong to that covariance, and not to the model.
        study = with_cov_kwds(self._model._study, cov_type, cov_kwds)
        fit = self._fit.under(study, checked_cov_type(cov_type))
        return EmuResults(self._model, replace(self._centred, fit=fit))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for every coefficient.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by term and taxon, with the columns ``lower`` and ``upper``.
        """
        return wald_intervals(self._centred, alpha)

    def cov_params(self, terms: Terms | None = None, taxa: Taxa | None = None) -> pd.DataFrame:
        """Return the covariance of the centred estimates.

        Parameters
        ----------
        terms : str or list of str, optional
            Design columns, terms or variables. The default is all.
        taxa : label or list of labels, optional
            The default is all.

        Returns
        -------
        DataFrame
            Indexed on both axes by term and taxon. One above 2 GB is refused.

        Notes
        -----
        A contrast of several columns is centred again, so its error does not follow from this
        matrix, as it would in statsmodels. Take it from `wald_test`.
        """
        return coefficient_covariance(self._centred, terms, taxa)

    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their Wald intervals and tests.

        Parameters
        ----------
        terms : str or list of str, optional
            Design columns, terms or variables. The default leaves out the intercept and subjects.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by term and taxon, with the columns ``estimate``, ``se``, ``lower``,
            ``upper``, ``z``, ``pvalue``, ``prevalence`` and ``flag``. Under the jackknife,
            ``z`` holds t, on ``df_denom`` degrees of freedom, and ``qvalue`` is the
            Benjamini-Hochberg correction within each design column.
        """
        for k in self._centred.select(terms):
            check_question(self._centred.columns[k], Settings(method="wald"))
        return summary_frame(self._centred, terms, alpha)

    def summary(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        top: int | Literal["auto"] | None = "auto",
        exp: bool = False,
        *,
        fdr: float | None = None,
        title: str | None = None,
    ) -> Summary:
        """Tabulate the estimates, strongest evidence first.

        Parameters
        ----------
        terms : str or list of str, optional
            Design columns, terms or variables. The default leaves out the intercept and subjects.
        alpha : float
            One minus the confidence level.
        top : int, "auto" or None
            The most rows for each design column; None shows all.
        exp : bool
            Show fold changes in place of their logs.
        fdr : float, optional
            Show only the taxa whose q-value is at most this. Each design column is corrected alone.
        title : str, optional
            The heading of the summary.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            As from `TaxonTests.summary`.
        """
        columns: list[Question] = [self._centred.columns[k] for k in self._centred.select(terms)]
        if not columns:
            return summarise_nothing(provenance_of(self._study, self._fit), title)
        about = run_questions(
            columns, None, Family(by_term=True), Settings(method="wald", alpha=alpha)
        )
        return summarise_fit(about, top=top, exp=exp, fdr=fdr, title=title)

    @shared
    def shift_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        load: PerSample | None = None,
        pool: bool = True,
        value: ArrayLike = 0,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        permutations: int | None = None,
        strata: PerSample | None = None,
        rng: int | np.random.Generator | None = 0,
        alpha: float = 0.05,
        intervals: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test whether each taxon is higher or lower in the typical sample.

        Real effects make a taxon more common, or a little higher in most samples, while a few huge
        ones decide its mean. This test sees a shift of the whole distribution, and keeps its error
        rates with unequal groups and depths. It is this package's own, and not part of the paper.

        Parameters
        ----------
        {hypothesis, taxa, value, at, progress, correction, load, pool, permutations}
        {strata, rng, alpha, intervals, n_jobs}
        {average_over, min_fold_change}

        Returns
        -------
        TaxonTests
            ``estimate`` is the log of the *typical fold change*: the shift at which the statistic
            is 0, but for a penalty of a sixth of a read a side. Where a taxon's whole distribution
            is multiplied, that is the paper's ratio of means.

        Raises
        ------
        InputError
            If the design allows no valid shuffling, or a load is missing or not positive.

        Notes
        -----
        The shuffling and the reference are as in `permutation_test`, except that a smoothed median
        leaves out the taxa that plainly change. Where depth goes with the tested variable, the
        deeper samples are thinned, and the summary says so. Under the default constraint, the
        answer is in shares of the reads if no taxon is typical. See :doc:`own_tests`.

        Examples
        --------
        >>> from emu_stats import EmuModel, example_study
        >>> counts, samples, _ = example_study()
        >>> results = EmuModel.from_formula("~ status + age", samples, counts=counts).fit()
        >>> relative = results.shift_test("status")
        >>> absolute = results.shift_test("status", load="cells")
        >>> discoveries = absolute.table.query("qvalue <= 0.1")
        """
        options = Settings(
            method="shift",
            load=load,
            pool=pool,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(
            value=value, at=at, average_over=average_over, min_fold_change=min_fold_change
        )
        return self._test_one(hypothesis, taxa, conditions, options)

    @shared
    def permutation_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        permutations: int | None = None,
        strata: PerSample | None = None,
        rng: int | np.random.Generator | None = 0,
        alpha: float = 0.05,
        intervals: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test whether each taxon's mean is higher or lower, by shuffling the samples' labels.

        It keeps its error rates on sparse tables, with unequal groups and unequal depths, and
        there finds more than `score_test`. It is this package's own, and not part of the paper.

        Parameters
        ----------
        {hypothesis, taxa, value, at, progress, correction, permutations, strata, rng}
        {alpha, intervals, n_jobs}
        {average_over, min_fold_change}

        Returns
        -------
        TaxonTests
            ``statistic`` is a signed z, or in a joint test the largest size of any level's.
            ``permutations`` counts those used for each taxon. ``lower`` and ``upper`` bound the
            null values that the test accepts, so they exclude `value` exactly when the p-value is
            at most `alpha`. An end that the data cannot set is infinite.

        Raises
        ------
        InputError
            If the design allows no valid shuffling.

        Warns
        -----
        DataWarning
            If there are too few permutations.

        Notes
        -----
        Samples of one cluster are never shuffled. Whole clusters trade their labels or, if the
        tested variable varies within them, keep or reverse them; see :ref:`exchange`.

        Under the default constraint, the test and its table's estimates are relative to the taxa
        seen in at least 30% of samples, or the 20 most prevalent. That is so too if you passed
        ``SmoothedMedian()`` yourself. Any other constraint is obeyed, and the smoothed median of
        all taxa is ``SmoothedMedian(min_prevalence=0)``.

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> tests = results.permutation_test("group")
        >>> discoveries = tests.table.query("qvalue <= 0.1")
        >>> tests.null
        'group[T.treated] = 0 (log scale)'
        """
        options = Settings(
            method="permutation",
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(
            value=value, at=at, average_over=average_over, min_fold_change=min_fold_change
        )
        return self._test_one(hypothesis, taxa, conditions, options)

    @shared
    def score_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        guard: bool = True,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the paper's robust score test, and a guard.

        Parameters
        ----------
        {hypothesis, taxa, value, at, n_jobs, progress, solver, correction}
        {average_over, min_fold_change, guard, alpha}

        Returns
        -------
        TaxonTests
            ``statistic`` is the paper's, and ``guarded`` marks the p-values that the guard raised.
            The intervals are those of the fit's covariance; `score_conf_int` inverts the test.

        Warns
        -----
        ConvergenceWarning
            Once, if a fit under the null hypothesis failed. Only those taxa lose their p-values.

        Examples
        --------
        The effect of treatment on day 7:

        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> samples["day"] = [0, 3, 7, 14] * 10
        >>> results = EmuModel.from_formula("~ group * day", samples, counts=counts).fit()
        >>> results.score_test("group", at={"day": 7}).null
        'group[T.treated] = 0 (log scale), where day is 7'
        """
        options = Settings(
            method="score",
            guard=guard,
            alpha=alpha,
            solver=solver,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(
            value=value, at=at, average_over=average_over, min_fold_change=min_fold_change
        )
        return self._test_one(hypothesis, taxa, conditions, options)

    @shared
    def wald_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        alpha: float = 0.05,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the Wald test, under the fit's covariance.

        This is the test of `summary`. It holds on real tables with the default covariance, the
        jackknife's.

        Parameters
        ----------
        {hypothesis, taxa, value, at, correction}
        {average_over, min_fold_change, alpha}

        Returns
        -------
        TaxonTests
            Under the jackknife, ``statistic`` is an F ratio on ``df`` and ``df_denom`` degrees
            of freedom, which for one contrast is the square of t. Otherwise it is chi-squared.
        """
        options = Settings(method="wald", alpha=alpha, correction=correction)
        conditions = Conditions(
            value=value, at=at, average_over=average_over, min_fold_change=min_fold_change
        )
        return self._test_one(hypothesis, taxa, conditions, options)

    @shared
    def shift_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        load: PerSample | None = None,
        pool: bool = True,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        permutations: int | None = None,
        strata: PerSample | None = None,
        rng: int | np.random.Generator | None = 0,
        alpha: float = 0.05,
        intervals: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by shift tests, corrected together.

        Parameters
        ----------
        {factor}
        {taxa, load, pool, at, permutations, strata, rng, alpha, intervals, n_jobs, progress}
        {correction}
        {average_over, min_fold_change}

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        options = Settings(
            method="shift",
            load=load,
            pool=pool,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(at=at, average_over=average_over, min_fold_change=min_fold_change)
        return self._test_pairs(factor, taxa, conditions, options)

    @shared
    def permutation_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        permutations: int | None = None,
        strata: PerSample | None = None,
        rng: int | np.random.Generator | None = 0,
        alpha: float = 0.05,
        intervals: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by permutation tests, corrected together.

        Parameters
        ----------
        {factor}
        {taxa, at, permutations, strata, rng, alpha, intervals, n_jobs, progress, correction}
        {average_over, min_fold_change}

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        options = Settings(
            method="permutation",
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(at=at, average_over=average_over, min_fold_change=min_fold_change)
        return self._test_pairs(factor, taxa, conditions, options)

    @shared
    def score_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        guard: bool = True,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by score tests, corrected together.

        Parameters
        ----------
        {factor, taxa, at, n_jobs, progress, solver, correction}
        {average_over, min_fold_change, guard, alpha}

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        options = Settings(
            method="score",
            guard=guard,
            alpha=alpha,
            solver=solver,
            n_jobs=n_jobs,
            progress=progress,
            correction=correction,
        )
        conditions = Conditions(at=at, average_over=average_over, min_fold_change=min_fold_change)
        return self._test_pairs(factor, taxa, conditions, options)

    @shared
    def wald_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
        average_over: Terms | None = None,
        min_fold_change: float | None = None,
        alpha: float = 0.05,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by Wald tests, corrected together.

        Parameters
        ----------
        {factor, taxa, at, correction}
        {average_over, min_fold_change, alpha}

        Returns
        -------
        TaxonTests
        """
        options = Settings(method="wald", alpha=alpha, correction=correction)
        conditions = Conditions(at=at, average_over=average_over, min_fold_change=min_fold_change)
        return self._test_pairs(factor, taxa, conditions, options)

    @shared
    def wald_test_terms(
        self, taxa: Taxa | None = None, *, correction: str | None = "fdr_bh"
    ) -> TaxonTests:
        """Test each term of the formula jointly by `wald_test`, as statsmodels does.

        Parameters
        ----------
        {taxa, correction}

        Returns
        -------
        TaxonTests
            Its table is indexed by term and taxon. The intercept is left out, and each term is
            corrected on its own.
        """
        hypotheses = term_hypotheses(self._study.design, subject_columns(self._study))
        options = Settings(method="wald", correction=correction)
        return self._test(hypotheses, taxa, Family(by_term=True), options)

    @shared
    def score_conf_int(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        alpha: float = 0.05,
        *,
        at: Values | None = None,
        average_over: Terms | None = None,
        guard: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the log fold changes that the score test does not reject.

        Parameters
        ----------
        hypothesis : str or array_like
            One coefficient or contrast.
        {taxa, at, average_over, guard, n_jobs, progress}
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by taxon, with the columns ``lower`` and ``upper``: the connected
            interval around the estimate. An end is infinite where the test never
            rejects, and NaN, with a warning, where a fit under the null failed.

        Notes
        -----
        An interval costs 20 to 60 tests. With few or noisy samples, an end is often infinite; see
        :doc:`validation`.
        """
        options = Settings(
            method="score", alpha=alpha, guard=guard, n_jobs=n_jobs, progress=progress
        )
        estimand = self._centred.single(
            hypothesis, "An interval", Conditions(at=at, average_over=average_over)
        )
        check_question(estimand, options)
        return score_intervals(estimand, self._study.find_taxa(taxa), options)

    @shared
    def check_calibration(
        self,
        hypothesis: HypothesisLike,
        *,
        at: Values | None = None,
        method: str | None = None,
        replicates: int = 20,
        strata: PerSample | None = None,
        load: PerSample | None = None,
        pool: bool | None = None,
        guard: bool = True,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Calibration:
        """Ask whether a test holds on this table, by running it where no taxon truly differs.

        Each replicate shuffles the tested variable as `permutation_test` would, then refits and
        tests every taxon. It keeps the variable's relation to the covariates, and leaves
        neighbouring visits of a cluster alike.

        Parameters
        ----------
        {hypothesis, at}
        method : {"wald", "score", "shift", "permutation"}, optional
            The default is the Wald test of `summary`.
        replicates : int
            Each costs a fit and its tests.
        strata : str, list of str or array_like, optional
            Groups within which labels may be shuffled: for the replicates, and for the test if it
            shuffles them.
        load : str, array_like or "equal", optional
            For the shift test alone: a measured total for each sample.
        pool : bool, optional
            Use the shift test, with its pool or without.
        rng : int or numpy.random.Generator
            The source of randomness. Results do not depend on `n_jobs`.
        {guard, n_jobs, progress}

        Returns
        -------
        Calibration

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=20, n_taxa=40, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> sandwich = results.get_robustcov_results("robust")
        >>> sandwich.check_calibration("group").verdict[:42]
        'The Wald test does not hold on this table:'
        """
        estimand = self._centred.asked(hypothesis, Conditions(at=at))
        if estimand.null_values.any():
            raise InputError("Shuffling makes every log fold change 0, so check that null.")
        options = named_test(
            method,
            pool,
            guard=guard,
            load=load,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            intervals=False,
        )
        if options.method in ("shift", "permutation"):
            options = replace(options, strata=strata)
        options = options.by_label(self._study)
        with quietly():
            about = run_questions([estimand], self._study.taxa[:1], None, options)
        found = run_replicates(estimand, options, replicates, strata)
        return Calibration(found[:, 0], found[:, 1], about.kept())

    @shared
    def describe(
        self,
        hypothesis: HypothesisLike,
        taxon: Hashable,
        *,
        at: Values | None = None,
        method: str | None = None,
        pool: bool | None = None,
    ) -> str:
        """Word one result as a sentence, with the p-value of the test that it names.

        Parameters
        ----------
        {hypothesis, at}
        taxon : label
        method : {"wald", "score", "shift", "permutation"}, optional
            The test, with its default options. The default is the Wald test of `summary`.
        pool : bool, optional
            Use the shift test, with its pool or without.

        Returns
        -------
        str

        See Also
        --------
        TaxonTests.describe : The same, with the q-value.
        """
        tests = self._test_one(
            hypothesis, [taxon], Conditions(at=at), named_test(method, pool, correction=None)
        )
        return tests.describe(tests.table.index[0])

    def _test_one(
        self, hypothesis: Any, taxa: Any, conditions: Conditions, options: Settings
    ) -> TaxonTests:
        hypotheses = conditions.applied(
            self._study, [parse_hypothesis(self._study.design, hypothesis)]
        )
        return self._test(
            hypotheses, taxa, Family() if each_setting(conditions.at) else None, options
        )

    def _test_pairs(
        self, factor: str, taxa: Any, conditions: Conditions, options: Settings
    ) -> TaxonTests:
        hypotheses = conditions.applied(
            self._study, pairwise_hypotheses(self._study.design, factor)
        )
        return self._test(hypotheses, taxa, Family(f"Pairwise comparisons of {factor}"), options)

    def _test(
        self, hypotheses: list[Hypothesis], taxa: Any, family: Family | None, options: Settings
    ) -> TaxonTests:
        questions: list[Question] = [*map(self._centred.estimand, hypotheses)]
        run = partial(
            run_questions, questions, self._study.taxa[self._study.find_taxa(taxa)], family
        )
        about = best_supported(run, options.by_label(self._study))
        give_warnings(about)
        return TaxonTests(about, run, self._model)

    def get_influence(self) -> Influence:
        """Return the means to ask how much each sample or cluster moves the estimates.

        Returns
        -------
        Influence
        """
        return Influence(self._centred)

    def plot_taxon(
        self,
        taxon: Hashable,
        by: PerSample | None = None,
        ax: Axes | None = None,
        *,
        within: PerSample | None = None,
    ) -> Figure:
        """Plot one taxon's abundance in each sample, with its fitted means.

        Counts are divided by their sample effects, and so are relative to the constraint. Zeros
        lie in a band below the log scale. Samples of one cluster are joined. Along a number, the
        curve of `get_prediction` is drawn with its 95% band.

        Parameters
        ----------
        taxon : label
            Or its short name.
        by : str or array_like, optional
            A column of the covariates, or a value for each sample. The default is the variable that
            the formula names first. If the formula uses it, the means are averaged over all the
            samples' other covariates, so that they are adjusted.
        ax : matplotlib.axes.Axes, optional
            The default is a new figure.
        within : str or array_like, optional
            A study or a site. Each gets a panel of a new figure, with its own samples' means.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=40, n_taxa=20, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> figure = results.plot_taxon(counts.columns[-1], "group")
        """
        position = self._study.find_taxa([taxon])
        by = first_variable(self._study) if by is None else by
        (data,) = with_means(self._centred, position, by)
        name = self._study.shown_names[position[0]]
        remark = "" if self.converged else "FIT NOT CONVERGED"
        if within is None:
            return taxon_plot.draw(data, name, remark, ax)
        each = {
            title: with_means(self._centred, position, by, among=rows)[0]
            for title, rows in panels(self._study, within).items()
        }
        return taxon_plot.draw_panels(each, name, remark, ax)

    def save(self, path: PathLike) -> None:
        """Write the fit, with its counts and design, to one file that `load` opens.

        Parameters
        ----------
        path : path
            Written atomically, to exactly this name. The file holds no code.

        Warns
        -----
        DataWarning
            If a constraint is `Custom`, whose function cannot be stored.
        """
        require_no_input(path, self._study.files)
        write_fit(path, self._centred)

    @staticmethod
    def load(path: PathLike) -> EmuResults[Any]:
        """Open a fit that `save` wrote, as `emu_stats.load` does.

        Parameters
        ----------
        path : path

        Returns
        -------
        EmuResults
        """
        # That function builds a model, which stands above this module.
        return import_module(str(__package__)).load(path)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _by_sample(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._study.samples.copy(), self._study.taxa.copy())

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Say what replaces the parts of statsmodels' results that have no meaning here."""
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(". ".join(filter(None, [message, _UNSUPPORTED.get(name)])))

    def __repr__(self) -> str:
        """Name the model, and say whether the fit converged."""
        state = "converged" if self.converged else "NOT converged"
        return f"<EmuResults of {self._model!r}, {state}; see summary()>"
