"""The results of a fit, under one choice of constraints."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from .arguments import (
    PathLike,
    PerSample,
    TableLike,
    Taxa,
    Terms,
    explaining,
    shared,
)
from .core.algebra.arrays import Array
from .diagnostics import Influence
from .exceptions import InputError
from .hypothesis_tests import HypothesisTests
from .inference.diagnostics.abundance import panels, with_means
from .inference.methods import coefficients
from .inference.methods.registry import make_test
from .inference.questions.centred_fit import CentredFit
from .inference.questions.constraints import Constraint, ConstraintLike, assign_constraints
from .inference.questions.fit import checked_cov_type, warn_of_essential_units, with_cov_kwds
from .output.plots import taxon as taxon_plot
from .output.saved_fits import write_fit
from .output.tables.summaries import summarise_fit
from .taxon_tests import TaxonTests

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The model imports this module, so its class is known here only as a parameter.
Model = TypeVar("Model")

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
    **dict.fromkeys(("get_prediction", "get_margeff"), "Use predict, or a test with at=."),
    "outlier_test": "Use get_influence().dfbetas(hypothesis).",
    "scale": "No dispersion is estimated; the sandwich covariance allows for any.",
    "summary2": "Use summary or summary_frame.",
    "qvalues": "They belong to a test: use permutation_test(hypothesis).qvalues.",
}  # fmt: skip


class EmuResults(HypothesisTests, Generic[Model]):
    """Estimates, errors and tests, as returned by `EmuModel.fit`. They never change.

    Coefficients are natural logs of fold changes, relative to the constraint.
    """

    def __init__(self, model: Model, centred: CentredFit) -> None:
        self._model, self._centred = model, centred
        self._fit, self._study = centred.fit, centred.study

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
        """The degrees of freedom of t, design columns by taxa. Infinite unless `use_t`."""
        return coefficients.by_column(self._centred, "df_denom")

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
        return coefficients.by_column(self._centred, "estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, design columns by taxa."""
        return coefficients.by_column(self._centred, "se")

    @property
    def tvalues(self) -> pd.DataFrame:
        """Wald statistics, t if `use_t` and otherwise z, design columns by taxa."""
        return coefficients.by_column(self._centred, "z")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Wald p-values, design columns by taxa. They are too small without ``cov_type="HC3"``.

        The intercept's row compares a taxon's baseline reads with the centre's. Detection
        efficiency is part of that, so it says nothing about true abundance.
        """
        return coefficients.by_column(self._centred, "pvalue")

    @property
    def llf(self) -> float:
        """The multinomial log-likelihood ``sum(Y log P)`` of the counts, without the penalty."""
        eta = self._study.design.matrix @ self._fit.estimate.B
        return float(np.vdot(self._study.counts, special.log_softmax(eta, axis=1)))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Expected counts, samples by taxa; each row sums to the sample's total."""
        return self._by_sample(self._centred.fitted_counts)

    @property
    def resid(self) -> pd.DataFrame:
        """The counts less their fitted values, samples by taxa."""
        return self._by_sample(self._study.counts - self._centred.fitted_counts)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square roots of the fitted values, samples by taxa."""
        mu = self._centred.fitted_counts
        return self._by_sample((self._study.counts - mu) / np.sqrt(np.maximum(mu, 1e-300)))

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
        self, data: TableLike | None = None, *, exog: TableLike | None = None
    ) -> pd.DataFrame:
        """Return expected observed proportions, which still include detection effects.

        Parameters
        ----------
        data : DataFrame or array, optional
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
        X, rows = (
            (study.design.matrix, study.samples) if data is None else self._centred.coder.code(data)
        )
        proportions = special.softmax(X @ self._fit.estimate.B, axis=1)
        return pd.DataFrame(proportions, index=rows.copy(), columns=study.taxa.copy())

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
        >>> results.get_robustcov_results("HC3").use_t
        True
        """
        if groups is not None:
            if cov_kwds is not None:
                raise InputError("groups and cov_kwds are one argument. Give it once.")
            cov_kwds = {"groups": groups}
        fit, study = self._fit, with_cov_kwds(self._study, cov_type, cov_kwds)
        # A fit that stays as it is keeps the work that it has done.
        if study is not fit.study or checked_cov_type(cov_type) != fit.cov_type:
            fit = replace(fit, study=study, cov_type=checked_cov_type(cov_type))
        warn_of_essential_units(fit)
        return EmuResults(self._model, replace(self._centred, fit=fit))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for every coefficient.

        On real tables they hold with ``cov_type="HC3"``, and otherwise cover too seldom.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by term and taxon, with the columns ``lower`` and ``upper``.
        """
        return coefficients.intervals(self._centred, alpha)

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
        """
        return coefficients.covariance(self._centred, terms, taxa)

    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their Wald intervals and tests.

        Parameters
        ----------
        terms : str or list of str, optional
            Design columns, terms or variables. The default is all but the intercept.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by term and taxon, with the columns ``estimate``, ``se``, ``lower``,
            ``upper``, ``z``, ``pvalue``, ``prevalence`` and ``flag``. With ``cov_type="HC3"``,
            ``z`` holds t, on ``df_denom`` degrees of freedom, and ``qvalue`` is the
            Benjamini-Hochberg correction within each design column.
        """
        return coefficients.summary_frame(self._centred, terms, alpha)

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
            Design columns, terms or variables. The default is all but the intercept.
        alpha : float
            One minus the confidence level.
        top : int, "auto" or None
            The most rows for each design column; None shows all.
        exp : bool
            Show fold changes in place of their logs.
        fdr : float, optional
            Show only the taxa whose Benjamini-Hochberg Wald q-value is at most this. With
            ``cov_type="HC3"`` the q-values are shown in any case.
        title : str, optional
            The heading of the summary.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            As from `TaxonTests.summary`.
        """
        return summarise_fit(
            self._centred, terms, alpha=alpha, top=top, exp=exp, fdr=fdr, title=title
        )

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
        by: PerSample,
        ax: Axes | None = None,
        *,
        within: PerSample | None = None,
    ) -> Figure:
        """Plot one taxon's abundance in each sample, with its fitted means.

        Counts are divided by their sample effects, and so are relative to the constraint. Zeros
        lie in a band below the log scale. Samples of one cluster are joined.

        Parameters
        ----------
        taxon : label
            Or its short name.
        by : str or array_like
            A column of the covariates, or a value for each sample. If the formula uses it, the
            means are averaged over all the samples' other covariates, so that they are adjusted.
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


def centred_fit_of(results: EmuResults[Any]) -> CentredFit:
    """Give the layers above the fit and the constraints behind a results object."""
    return results._centred


def run_named_test(
    results: EmuResults[Any],
    method: str,
    hypothesis: Any,
    taxa: Any = None,
    at: Any = None,
    pairwise: bool = False,
    **options: Any,
) -> TaxonTests:
    """Run the test that a user named."""
    centred = results._centred
    parsed = centred.pairs(hypothesis, at) if pairwise else centred.asked(hypothesis, 0, at)
    return results._test(make_test(method, **options), parsed, taxa, "fdr_bh")
