"""The results of a fit, under one choice of constraints."""

import os
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .constraints import Constraint, ConstraintLike, assign_constraints
from .core.arrays import Array, Indices
from .core.centring import Centring
from .core.likelihood import profile
from .corrections import check_correction
from .exceptions import InputError, require_probability, warn
from .fit import Fit
from .hypotheses import Hypothesis, pairwise_hypotheses, parse_hypothesis, term_columns
from .inference import Inference, normal_quantile, warn_of_failures
from .memory import require_memory
from .storage import write_fit
from .tables.context import Context, Question, describe_fit
from .tables.summaries import summarise_fit
from .taxon_tests import TaxonTests

if TYPE_CHECKING:
    from .model import EmuModel

MAX_COVARIANCE_BYTES = 2e9
_FRAME_COLUMNS = ["estimate", "se", "lower", "upper", "z", "pvalue", "prevalence", "flag"]


class EmuResults:
    """Estimates, errors and tests, as returned by `EmuModel.fit`. They never change.

    Coefficients are natural logs of fold changes, relative to the constraint.
    """

    def __init__(self, model: "EmuModel", fit: Fit, constraints: list[Constraint]) -> None:
        self._model, self._fit, self._constraints = model, fit, constraints
        self._study = fit.study

    @property
    def model(self) -> "EmuModel":
        """The model that was fitted."""
        return self._model

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each design column."""
        return dict(zip(self._study.design.columns, self._constraints, strict=True))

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
        return self._by_column(lambda column: column.estimates[0])

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, design columns by taxa."""
        return self._by_column(lambda column: column.se)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Wald z statistics, design columns by taxa."""
        return self._by_column(lambda column: self._wald(column)["z"])

    @property
    def pvalues(self) -> pd.DataFrame:
        """Wald p-values, design columns by taxa. They are too small in small samples."""
        return self._by_column(lambda column: self._wald(column)["pvalue"])

    @property
    def llf(self) -> float:
        """The multinomial log-likelihood ``sum(Y log P)`` of the counts, without the penalty."""
        eta = self._study.design.matrix @ self._fit.estimate.B
        return float(np.vdot(self._study.counts, special.log_softmax(eta, axis=1)))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Expected counts, samples by taxa; each row sums to the sample's total."""
        return self._by_sample(self._profile()[1])

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square roots of the fitted values, samples by taxa."""
        mu = self._profile()[1]
        return self._by_sample((self._study.counts - mu) / np.sqrt(np.maximum(mu, 1e-300)))

    @property
    def sample_effects(self) -> pd.Series:
        """The ``z`` for which ``exp(z + exog @ params)`` gives the fitted values."""
        return pd.Series(self._profile()[0], index=self._study.samples.copy(), name="sample_effect")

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
        X, rows = (study.design.matrix, study.samples) if data is None else self._model._code(data)
        proportions = special.softmax(X @ self._fit.estimate.B, axis=1)
        return pd.DataFrame(proportions, index=rows.copy(), columns=study.taxa.copy())

    def with_constraint(self, constraint: ConstraintLike) -> "EmuResults":
        """Return results from the same fit, relative to something else.

        Parameters
        ----------
        constraint : str, constraint or dict
            As in `EmuModel.fit`.

        Returns
        -------
        EmuResults
        """
        return EmuResults(self._model, self._fit, assign_constraints(constraint, self._study))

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
        require_probability("alpha", alpha)
        estimate = self.params.to_numpy().ravel()
        width = normal_quantile(alpha) * self.bse.to_numpy().ravel()
        index = self._index(list(range(len(self._columns))), self._study.find_taxa(None))
        return pd.DataFrame({"lower": estimate - width, "upper": estimate + width}, index=index)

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
        columns = list(range(len(self._columns))) if terms is None else self._select(terms)
        positions = self._study.find_taxa(taxa)
        size = len(columns) * len(positions)
        require_memory(
            8 * size**2,
            f"The covariance of {size:,} coefficients",
            "Ask for fewer with terms= and taxa=, or use bse for the standard errors.",
            MAX_COVARIANCE_BYTES,
        )
        gradients = np.vstack([self._columns[k].gradients for k in columns])
        values = self._fit.sandwich.full(np.eye(len(self._columns))[columns], gradients, positions)
        index = self._index(columns, positions)
        return pd.DataFrame(values, index=index, columns=index, copy=False)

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
        require_probability("alpha", alpha)
        columns = self._select(terms)
        tables = [self._wald(self._columns[k], alpha) for k in columns]
        values = {
            c: np.concatenate([t[c] for t in tables] or [np.empty(0)]) for c in _FRAME_COLUMNS
        }
        return pd.DataFrame(values, index=self._index(columns, self._study.find_taxa(None)))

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
        frame = self.summary_frame(terms, alpha)
        context = self._context("wald", [self._columns[k] for k in self._select(terms)], "fdr_bh")
        return summarise_fit(frame, context, alpha, top, exp, fdr)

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
        """Test a hypothesis for each taxon with the robust score test: the test to report.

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
            If there are very few samples or clusters, or the constraint is doubtful.
        """
        parsed = parse_hypothesis(self._study.design, hypothesis, value)
        return self._score_tests([parsed], False, taxa, n_jobs, progress, solver, correction)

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
        parsed = parse_hypothesis(self._study.design, hypothesis, value)
        return self._tests("wald", [parsed], False, taxa, correction, Inference.wald_table)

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
        return self._score_tests(pairs, True, taxa, n_jobs, progress, solver, correction)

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
        return self._tests("wald", pairs, True, taxa, correction, Inference.wald_table)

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
        inference = self._single(hypothesis, "An interval")
        positions = self._study.find_taxa(taxa)
        self._caution([inference], score=True)
        return inference.score_intervals(positions, alpha, n_jobs, progress)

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
        write_fit(path, self._fit, self._constraints, self._centrings)

    @cached_property
    def _centrings(self) -> list[Centring]:
        return [constraint._centring(self._study) for constraint in self._constraints]

    @cached_property
    def _columns(self) -> list[Inference]:
        names = self._study.design.columns
        rows = zip(names, np.eye(len(names)), strict=True)
        return [self._inference(Hypothesis(name, a[None], np.zeros(1))) for name, a in rows]

    def _inference(self, hypothesis: Hypothesis) -> Inference:
        return Inference(self._fit, hypothesis, self._constraints, self._centrings)

    def _single(self, hypothesis: Any, what: str) -> Inference:
        parsed = parse_hypothesis(self._study.design, hypothesis)
        if len(parsed.A) > 1:
            raise InputError(
                f"{what} needs one coefficient or contrast, and {parsed.label!r} has "
                f"{len(parsed.A)}. Name one design column, or a difference of two."
            )
        return self._inference(parsed)

    @staticmethod
    def _wald(column: Inference, alpha: float = 0.05) -> dict[str, np.ndarray]:
        table = column.wald_columns(alpha)
        return {**table, "z": np.sign(table["estimate"]) * np.sqrt(table["statistic"])}

    def _select(self, terms: Any) -> list[int]:
        design = self._study.design
        if terms is None:
            return np.flatnonzero(design.constant == 0).tolist()
        names = [terms] if isinstance(terms, str) else terms
        return list(dict.fromkeys(k for name in names for k in term_columns(design, name)))

    def _index(self, columns: list[int], taxa: Indices) -> pd.MultiIndex:
        # Levels in the order of the rows keep lookups fast and free of warnings.
        terms = [self._study.design.columns[k] for k in columns]
        codes = np.divmod(np.arange(len(terms) * len(taxa)), len(taxa))
        return pd.MultiIndex([terms, self._study.taxa[taxa]], codes, names=["term", "taxon"])

    def _by_column(self, row: Callable[[Inference], Array]) -> pd.DataFrame:
        values = np.array([row(column) for column in self._columns])
        return pd.DataFrame(values, index=self._model.exog_names, columns=self._study.taxa.copy())

    def _by_sample(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._study.samples.copy(), self._study.taxa.copy())

    def _profile(self) -> tuple[Array, Array]:
        study = self._study
        return profile(study.design.matrix, self.params.to_numpy(), study.counts.sum(axis=1))

    def _caution(self, inferences: list[Inference], score: bool) -> None:
        for inference in inferences:
            if score or self.cov_type == "robust":
                inference.require_enough_units()
        if not self.converged:
            warn("The fit did not converge, so do not rely on its tests.", ConvergenceWarning)
        for caution in dict.fromkeys(text for each in inferences for text in each.cautions(score)):
            warn(caution)

    def _context(self, kind: str, inferences: list[Inference], correction: str | None) -> Context:
        questions = [
            Question(
                each.hypothesis.label,
                tuple(each.hypothesis.value.tolist()),
                " and ".join(dict.fromkeys(c._reference() for c in each.constraints)),
                each.comparison.wording() if each.df == 1 else None,
                bool(self._study.design.confounded(each.hypothesis.A).any()),
            )
            for each in inferences
        ]
        cautions = [text for each in inferences for text in each.cautions(kind == "score")]
        used = [repr(c) for e in inferences for c in e.constraints if hasattr(c, "taxa")]
        return describe_fit(self._fit, kind, questions, correction, cautions, used)

    def _score_tests(
        self,
        hypotheses: list[Hypothesis],
        pairwise: bool,
        taxa: Any,
        n_jobs: int | None,
        progress: bool | None,
        solver: str,
        correction: str | None,
    ) -> TaxonTests:
        def run(inference: Inference, positions: Indices) -> pd.DataFrame:
            return inference.score_table(positions, solver, n_jobs, progress)

        tests = self._tests("score", hypotheses, pairwise, taxa, correction, run)
        failed = tests.table.index[~tests.table["converged"]].get_level_values("taxon").unique()
        warn_of_failures(failed, "the p-value is NaN and the flag is 'not_converged'")
        return tests

    def _tests(
        self,
        kind: str,
        hypotheses: list[Hypothesis],
        pairwise: bool,
        taxa: Any,
        correction: str | None,
        run: Callable[[Inference, Indices], pd.DataFrame],
    ) -> TaxonTests:
        check_correction(correction)
        positions = self._study.find_taxa(taxa)
        inferences = [self._inference(hypothesis) for hypothesis in hypotheses]
        self._caution(inferences, kind == "score")
        tables = {each.hypothesis.label: run(each, positions) for each in inferences}
        table = pd.concat(tables, names=["comparison"]) if pairwise else tables.popitem()[1]
        return TaxonTests(table, self._context(kind, inferences, correction))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached values, which may hold a custom constraint's functions."""
        return {k: v for k, v in self.__dict__.items() if k not in ("_centrings", "_columns")}

    def __repr__(self) -> str:
        """Name the model, and say whether the fit converged."""
        state = "converged" if self.converged else "NOT converged"
        return f"<EmuResults of {self._model!r}, {state}; see summary()>"
