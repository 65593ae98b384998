"""The results of a fit, under one choice of constraints."""

import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from .core.algebra.arrays import Array
from .diagnostics import Calibration
from .exceptions import InputError, require_probability
from .inference import coefficients
from .inference.analysis import Analysis
from .inference.calibration import run_replicates
from .inference.constraints import Constraint, ConstraintLike, assign_constraints
from .inference.hypotheses import Hypothesis, pairwise_hypotheses
from .inference.methods import make_test
from .inference.permutation import PermutationTest
from .inference.score import ScoreTest
from .inference.testing import Test, run_tests
from .inference.wald import WaldTest
from .output.context import describe_fit, describe_outcome
from .output.saved_fits import write_fit
from .output.tables.summaries import summarise_fit
from .runtime.seeds import seed_from
from .taxon_tests import TaxonTests

# The model imports this module, so its class is known here only as a parameter.
Model = TypeVar("Model")


class EmuResults(Generic[Model]):
    """Estimates, errors and tests, as returned by `EmuModel.fit`. They never change.

    Coefficients are natural logs of fold changes, relative to the constraint.
    """

    def __init__(self, model: Model, analysis: Analysis) -> None:
        self._model, self._analysis = model, analysis
        self._fit, self._study = analysis.fit, analysis.study

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each design column."""
        return dict(zip(self._study.design.columns, self._analysis.constraints, strict=True))

    @property
    def cov_type(self) -> str:
        """The kind of covariance: ``"robust"`` or ``"naive"``."""
        return self._fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite optimum."""
        return self._fit.estimate.converged

    @property
    def nobs(self) -> int:
        """The number of samples used."""
        return len(self._study.samples)

    @property
    def params(self) -> pd.DataFrame:
        """Log fold changes, design columns by taxa. The intercept includes detection effects."""
        return coefficients.by_column(self._analysis, "estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, design columns by taxa."""
        return coefficients.by_column(self._analysis, "se")

    @property
    def tvalues(self) -> pd.DataFrame:
        """Wald z statistics, design columns by taxa."""
        return coefficients.by_column(self._analysis, "z")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Wald p-values, design columns by taxa. They are too small in small samples."""
        return coefficients.by_column(self._analysis, "pvalue")

    @property
    def llf(self) -> float:
        """The multinomial log-likelihood ``sum(Y log P)`` of the counts, without the penalty."""
        eta = self._study.design.matrix @ self._fit.estimate.B
        return float(np.vdot(self._study.counts, special.log_softmax(eta, axis=1)))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Expected counts, samples by taxa; each row sums to the sample's total."""
        return self._by_sample(self._analysis.profile()[1])

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square roots of the fitted values, samples by taxa."""
        mu = self._analysis.profile()[1]
        return self._by_sample((self._study.counts - mu) / np.sqrt(np.maximum(mu, 1e-300)))

    @property
    def sample_effects(self) -> pd.Series:
        """The ``z`` for which ``exp(z + exog @ params)`` gives the fitted values."""
        return pd.Series(
            self._analysis.profile()[0], index=self._study.samples.copy(), name="sample_effect"
        )

    @property
    def augmented_counts(self) -> pd.DataFrame:
        """The counts plus half their leverages, on which all inference rests."""
        return self._by_sample(self._fit.estimate.Ya.copy())

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Return expected observed proportions, which still include detection effects.

        Parameters
        ----------
        data : DataFrame or array, optional
            New covariates, or a design matrix with the columns of ``exog_names``. A
            fit from `load` needs the design matrix. The default is the samples used.

        Returns
        -------
        DataFrame
            Samples by taxa; each row sums to 1.
        """
        study = self._study
        X, rows = (
            (study.design.matrix, study.samples)
            if data is None
            else self._analysis.coder.code(data)
        )
        proportions = special.softmax(X @ self._fit.estimate.B, axis=1)
        return pd.DataFrame(proportions, index=rows.copy(), columns=study.taxa.copy())

    def with_constraint(self, constraint: ConstraintLike) -> "EmuResults[Model]":
        """Return results from the same fit, relative to something else.

        Parameters
        ----------
        constraint : str, constraint or dict
            As in `EmuModel.fit`.

        Returns
        -------
        EmuResults
        """
        constraints = assign_constraints(constraint, self._study)
        return EmuResults(self._model, replace(self._analysis, constraints=constraints))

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
        return coefficients.intervals(self._analysis, alpha)

    def cov_params(self, terms: Any = None, taxa: Any = None) -> pd.DataFrame:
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
        return coefficients.covariance(self._analysis, terms, taxa)

    def summary_frame(self, terms: Any = None, alpha: float = 0.05) -> pd.DataFrame:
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
            ``upper``, ``z``, ``pvalue``, ``prevalence`` and ``flag``.
        """
        return coefficients.summary_frame(self._analysis, terms, alpha)

    def summary(
        self,
        terms: Any = None,
        alpha: float = 0.05,
        top: int | Literal["auto"] | None = "auto",
        exp: bool = False,
        *,
        fdr: float | None = None,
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
            Show only the taxa whose Benjamini-Hochberg Wald q-value is at most this.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        return summarise_fit(self._analysis, terms, alpha, top, exp, fdr)

    def permutation_test(
        self,
        hypothesis: Any,
        taxa: Any = None,
        *,
        value: Any = 0,
        permutations: int | None = None,
        strata: Any = None,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon by relabelling the samples: the test to report.

        It keeps its error rates on sparse tables, with unequal groups and unequal depths, and
        finds more than `score_test`. It is this package's own, and not part of the paper.

        Parameters
        ----------
        hypothesis, taxa, value, progress, correction
            As in `score_test`.
        permutations : int, optional
            The most for any taxon; those that are plainly not significant stop early. The
            default, from 10,000 to 200,000, lets a lone signal among 5,000 taxa reach a q-value
            of 0.05. If the design allows no more than this, or than 20,000, all are used.
        strata : str, list of str or array_like, optional
            Exchange only within these, such as batches or centres: a column of the covariates,
            or a value for each sample.
        rng : int or numpy.random.Generator
            The same seed gives the same p-values, whatever `n_jobs`, `taxa`, and the order of
            the samples and the taxa.
        n_jobs : int, optional
            Threads; the default is all cores. An enclosing ``joblib.parallel_config`` can
            choose processes or Dask instead.

        Returns
        -------
        TaxonTests
            ``statistic`` is a signed z, or in a joint test the largest size of any level's.
            ``permutations`` counts those used for each taxon.

        Raises
        ------
        InputError
            If the design allows no valid exchange.

        Warns
        -----
        DataWarning
            If there are too few labellings or permutations, or the centre rests on rare taxa.

        Notes
        -----
        The design decides what is exchanged: whole clusters if the tested variable is the same
        throughout each, or interacts with time, and otherwise samples within clusters.

        Under the default constraint, the test and its table's estimates are centred on the taxa
        seen in at least 30% of samples, and on at least 20. Any other constraint is obeyed; for
        the smoothed median of all taxa, choose ``SmoothedMedian(min_prevalence=0)``.
        """
        parsed = self._analysis.hypothesis(hypothesis, value)
        test = PermutationTest(n_jobs, progress, permutations, strata, rng)
        return self._test(test, parsed, taxa, correction)

    def score_test(
        self,
        hypothesis: Any,
        taxa: Any = None,
        *,
        value: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the paper's robust score test.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            A design column (``"site[T.skin]"``), a term or its variable (``"site"``,
            tested jointly), a contrast (``"site[T.skin] - site[T.mouth]"``), or an
            array with one column for each design column.
        taxa : label or list of labels, optional
            The default is all. Picking taxa by their estimates breaks FDR control.
        value : float or array_like
            The log fold change under the null, or one for each row of a joint test.
        n_jobs : int, optional
            Worker processes; -1 is all cores. The default follows an enclosing
            ``joblib.parallel_config``, or else uses all cores on long work.
        progress : bool, optional
            Show a bar. The default does so on long work in terminals and notebooks.
        solver : {"newton", "augmented_lagrangian"}
            The second is the paper's Algorithm 4, and the fallback of the first.
        correction : str or None
            A method of ``statsmodels.stats.multitest.multipletests``.

        Returns
        -------
        TaxonTests

        Warns
        -----
        ConvergenceWarning
            Once, if any null fit failed. Only those taxa lose their p-values.
        DataWarning
            If the test is outside the range where it holds: very few samples or clusters, very
            unequal groups or depths on a sparse table, or a doubtful constraint.
        """
        parsed = self._analysis.hypothesis(hypothesis, value)
        return self._test(ScoreTest(n_jobs, progress, solver), parsed, taxa, correction)

    def wald_test(
        self,
        hypothesis: Any,
        taxa: Any = None,
        *,
        value: Any = 0,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the Wald test, too liberal in small samples.

        Parameters
        ----------
        hypothesis, taxa, value, correction
            As in `score_test`.

        Returns
        -------
        TaxonTests
        """
        parsed = self._analysis.hypothesis(hypothesis, value)
        return self._test(WaldTest(), parsed, taxa, correction)

    def permutation_test_pairwise(
        self,
        factor: str,
        taxa: Any = None,
        *,
        permutations: int | None = None,
        strata: Any = None,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by permutation tests, corrected together.

        Parameters
        ----------
        factor : str
            A categorical term, or its variable.
        taxa, permutations, strata, rng, n_jobs, progress, correction
            As in `permutation_test`.

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        pairs = pairwise_hypotheses(self._study.design, factor)
        test = PermutationTest(n_jobs, progress, permutations, strata, rng, len(pairs))
        return self._test(test, pairs, taxa, correction)

    def score_test_pairwise(
        self,
        factor: str,
        taxa: Any = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by score tests, corrected together.

        Parameters
        ----------
        factor : str
            A categorical term, or its variable.
        taxa, n_jobs, progress, solver, correction
            As in `score_test`.

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        pairs = pairwise_hypotheses(self._study.design, factor)
        return self._test(ScoreTest(n_jobs, progress, solver), pairs, taxa, correction)

    def wald_test_pairwise(
        self, factor: str, taxa: Any = None, *, correction: str | None = "fdr_bh"
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by Wald tests, corrected together.

        Parameters
        ----------
        factor, taxa, correction
            As in `score_test_pairwise`.

        Returns
        -------
        TaxonTests
        """
        pairs = pairwise_hypotheses(self._study.design, factor)
        return self._test(WaldTest(), pairs, taxa, correction)

    def score_conf_int(
        self,
        hypothesis: Any,
        taxa: Any = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the log fold changes that the score test does not reject.

        Parameters
        ----------
        hypothesis : str or array_like
            One coefficient or contrast.
        taxa, n_jobs, progress
            As in `score_test`. An interval costs 20 to 60 tests.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by taxon, with the columns ``lower`` and ``upper``: the connected
            interval around the estimate. An end is infinite where the test never
            rejects, and NaN, with a warning, where a null fit failed.

        Notes
        -----
        In small samples the coverage is a little below its level; see the manual's validation page.
        """
        require_probability("alpha", alpha)
        estimand = self._analysis.single(hypothesis, "An interval")
        return ScoreTest(n_jobs, progress).intervals(estimand, self._study.find_taxa(taxa), alpha)

    def check_calibration(
        self,
        hypothesis: Any,
        *,
        method: str = "score",
        replicates: int = 20,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Calibration:
        """Ask whether a test holds on this table, by running it where no taxon truly differs.

        Each replicate shuffles the tested variable, keeping its relation to the covariates and
        the clusters, then refits and tests every taxon.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            As in `score_test`, with a null value of 0.
        method : {"score", "permutation", "wald"}
        replicates : int
            Each costs a fit and its tests.
        rng : int or numpy.random.Generator
            The source of randomness. Results do not depend on `n_jobs`.
        n_jobs, progress
            As in `score_test`.

        Returns
        -------
        Calibration
        """
        parsed, seed = self._analysis.hypothesis(hypothesis), seed_from(rng)
        if parsed.value.any():
            raise InputError("Relabelling makes every log fold change 0, so check that null.")
        test = make_test(method)
        tested = [test.estimand(self._analysis, parsed)]
        context = describe_fit(
            self._fit, tested, test.method(tested), test.cautions(tested[0]), None
        )
        found = run_replicates(self._analysis, parsed, method, replicates, seed, n_jobs, progress)
        return Calibration(found, context)

    def describe(self, hypothesis: Any, taxon: Hashable) -> str:
        """Word one result as a sentence, with its score p-value.

        Parameters
        ----------
        hypothesis : str or array_like
            As in `score_test`.
        taxon : label

        Returns
        -------
        str

        See Also
        --------
        TaxonTests.describe : The same, with the q-value.
        """
        tests = self.score_test(hypothesis, [taxon], correction=None)
        return tests.describe(tests.table.index[0])

    def save(self, path: str | os.PathLike[str]) -> None:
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
        write_fit(path, self._analysis)

    def _test(
        self, test: Test, asked: Hypothesis | list[Hypothesis], taxa: Any, correction: str | None
    ) -> TaxonTests:
        outcome = run_tests(self._analysis, test, asked, taxa, correction)
        return TaxonTests(outcome.table, describe_outcome(outcome))

    def _by_sample(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._study.samples.copy(), self._study.taxa.copy())

    def __repr__(self) -> str:
        """Name the model, and say whether the fit converged."""
        state = "converged" if self.converged else "NOT converged"
        return f"<EmuResults of {self._model!r}, {state}; see summary()>"


def analysis_of(results: EmuResults[Any]) -> Analysis:
    """Give the layers above the fit and the constraints behind a results object."""
    return results._analysis


def run_named_test(
    results: EmuResults[Any], method: str, hypothesis: Any, taxa: Any = None, **options: Any
) -> TaxonTests:
    """Run the test that a user named, with those of the options that it takes."""
    parsed = results._analysis.hypothesis(hypothesis)
    return results._test(make_test(method, **options), parsed, taxa, "fdr_bh")
