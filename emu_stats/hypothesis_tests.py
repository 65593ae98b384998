"""The tests that a results object offers."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .arguments import (
    HypothesisLike,
    PerSample,
    Taxa,
    Values,
    shared,
)
from .diagnostics import Calibration
from .exceptions import InputError, require_probability, warn
from .inference.diagnostics.calibration import run_replicates
from .inference.methods.permutation import PermutationTest
from .inference.methods.registry import SCORE, chosen_method, make_test, options_of
from .inference.methods.running import Test, run_tests
from .inference.methods.score import ScoreTest
from .inference.methods.shift import AnyShiftTest, PooledShiftTest, ShiftTest
from .inference.methods.wald import WaldTest
from .inference.questions.centred_fit import CentredFit
from .inference.questions.hypotheses import Hypothesis
from .output.wording.table_facts import describe_fit, describe_outcome
from .runtime.workers import seed_from
from .taxon_tests import TaxonTests, found_doubts


class HypothesisTests:
    """The part of `EmuResults` that puts questions to a fit."""

    _centred: CentredFit
    _model: Any

    @shared
    def shift_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        load: PerSample | None = None,
        pool: bool = False,
        value: ArrayLike = 0,
        at: Values | None = None,
        permutations: int | None = None,
        strata: PerSample | None = None,
        rng: int | np.random.Generator | None = 0,
        alpha: float = 0.05,
        intervals: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test whether each taxon is higher or lower in the typical sample: the test to report.

        Real effects make a taxon more common, or a little higher in most samples, while a few huge
        ones decide its mean. This test sees a shift of the whole distribution, and keeps its error
        rates with unequal groups and depths. It is this package's own, and not part of the paper.

        Parameters
        ----------
        {hypothesis, taxa, value, at, progress, correction, load, pool, permutations}
        {strata, rng, alpha, intervals, n_jobs}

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
        deeper samples are thinned, and the summary says so. See :doc:`own_tests`.

        Examples
        --------
        >>> from emu_stats import EmuModel, example_study
        >>> counts, samples, _ = example_study()
        >>> results = EmuModel.from_formula("~ status + age", samples, counts=counts).fit()
        >>> relative = results.shift_test("status")
        >>> absolute = results.shift_test("status", load="cells")
        >>> discoveries = absolute.table.query("qvalue <= 0.1")
        """
        parsed = self._centred.asked(hypothesis, value, at)
        test = (PooledShiftTest if pool else ShiftTest)(
            n_jobs=n_jobs,
            progress=progress,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            load=load,
        )
        return self._test(test, parsed, taxa, correction)

    @shared
    def permutation_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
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
            If there are too few permutations, or the reference rests on rare taxa.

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
        parsed = self._centred.asked(hypothesis, value, at)
        test = PermutationTest(
            n_jobs=n_jobs,
            progress=progress,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
        )
        return self._test(test, parsed, taxa, correction)

    @shared
    def score_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the paper's robust score test.

        Parameters
        ----------
        {hypothesis, taxa, value, at, n_jobs, progress, solver, correction}

        Returns
        -------
        TaxonTests

        Warns
        -----
        ConvergenceWarning
            Once, if a fit under the null hypothesis failed. Only those taxa lose their p-values.
        DataWarning
            If the test is outside the range where it holds: very few samples or clusters, very
            unequal groups or depths on a sparse table, or a doubtful constraint.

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
        parsed = self._centred.asked(hypothesis, value, at)
        return self._test(
            ScoreTest(n_jobs=n_jobs, progress=progress, solver=solver), parsed, taxa, correction
        )

    @shared
    def wald_test(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        *,
        value: ArrayLike = 0,
        at: Values | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Test a hypothesis for each taxon with the Wald test, under the fit's covariance.

        Report it only from a fit with ``cov_type="HC3"``. With the paper's covariance, its
        p-values on real tables are too small at any sample size.

        Parameters
        ----------
        {hypothesis, taxa, value, at, correction}

        Returns
        -------
        TaxonTests
            With ``cov_type="HC3"``, ``statistic`` is an F ratio on ``df`` and ``df_denom`` degrees
            of freedom, which for one contrast is the square of t. Otherwise it is chi-squared.
        """
        parsed = self._centred.asked(hypothesis, value, at)
        return self._test(WaldTest(), parsed, taxa, correction)

    @shared
    def shift_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        load: PerSample | None = None,
        pool: bool = False,
        at: Values | None = None,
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

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        test = (PooledShiftTest if pool else ShiftTest)(
            n_jobs=n_jobs,
            progress=progress,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
            load=load,
        )
        return self._test(test, self._centred.pairs(factor, at), taxa, correction)

    @shared
    def permutation_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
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

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        pairs = self._centred.pairs(factor, at)
        test = PermutationTest(
            n_jobs=n_jobs,
            progress=progress,
            permutations=permutations,
            strata=strata,
            rng=rng,
            alpha=alpha,
            intervals=intervals,
        )
        return self._test(test, pairs, taxa, correction)

    @shared
    def score_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        solver: str = "newton",
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by score tests, corrected together.

        Parameters
        ----------
        {factor, taxa, at, n_jobs, progress, solver, correction}

        Returns
        -------
        TaxonTests
            Its table is indexed by comparison, such as ``"skin - mouth"``, and taxon.
        """
        pairs = self._centred.pairs(factor, at)
        return self._test(
            ScoreTest(n_jobs=n_jobs, progress=progress, solver=solver), pairs, taxa, correction
        )

    @shared
    def wald_test_pairwise(
        self,
        factor: str,
        taxa: Taxa | None = None,
        *,
        at: Values | None = None,
        correction: str | None = "fdr_bh",
    ) -> TaxonTests:
        """Compare all pairs of a factor's levels by Wald tests, corrected together.

        Parameters
        ----------
        {factor, taxa, at, correction}

        Returns
        -------
        TaxonTests
        """
        pairs = self._centred.pairs(factor, at)
        return self._test(WaldTest(), pairs, taxa, correction)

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
        return self._test(WaldTest(), self._centred.terms(), taxa, correction, "term")

    @shared
    def score_conf_int(
        self,
        hypothesis: HypothesisLike,
        taxa: Taxa | None = None,
        alpha: float = 0.05,
        *,
        at: Values | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the log fold changes that the score test does not reject.

        Parameters
        ----------
        hypothesis : str or array_like
            One coefficient or contrast.
        {taxa, at, n_jobs, progress}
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
        An interval costs 20 to 60 tests.
        With few or noisy samples, an end is often infinite; see the manual's validation page.
        """
        require_probability("alpha", alpha)
        estimand = self._centred.single(hypothesis, "An interval", at)
        return ScoreTest(n_jobs=n_jobs, progress=progress).intervals(
            estimand, self._centred.study.find_taxa(taxa), alpha
        )

    @shared
    def check_calibration(
        self,
        hypothesis: HypothesisLike,
        *,
        at: Values | None = None,
        method: str = SCORE,
        replicates: int = 20,
        strata: PerSample | None = None,
        load: PerSample | None = None,
        pool: bool = False,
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
        method : {"score", "shift", "permutation", "wald"}
        replicates : int
            Each costs a fit and its tests.
        strata : str, list of str or array_like, optional
            Groups within which labels may be shuffled: for the replicates, and for the test if it
            shuffles them.
        load : str, array_like or "equal", optional
            For the shift test alone: a measured total for each sample.
        pool : bool
            Check the shift test with ``pool=True``, which this chooses.
        rng : int or numpy.random.Generator
            The source of randomness. Results do not depend on `n_jobs`.
        {n_jobs, progress}

        Returns
        -------
        Calibration

        Examples
        --------
        >>> from emu_stats import EmuModel, simulate_study
        >>> counts, samples, _ = simulate_study(n_samples=20, n_taxa=40, rng=0)
        >>> results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
        >>> results.check_calibration("group", method="wald").verdict[:42]
        'The Wald test does not hold on this table:'
        """
        parsed, seed = self._centred.hypothesis(hypothesis, at=at), seed_from(rng)
        if parsed.value.any():
            raise InputError("Shuffling makes every log fold change 0, so check that null.")
        method = chosen_method(method, pool)
        within = strata if "strata" in options_of(method) else None
        test = make_test(method, load=load, pool=pool or None, strata=within)
        plan = test.plan(self._centred, parsed)
        procedure = test.procedure(plan)
        about = describe_fit(self._centred.fit, [plan.estimand], procedure, plan.cautions, None)
        found = run_replicates(
            self._centred,
            parsed,
            test,
            replicates=replicates,
            seed=seed,
            strata=strata,
            n_jobs=n_jobs,
            progress=progress,
        )
        return Calibration(found[:, 0], about, method, found[:, 1])

    @shared
    def describe(
        self,
        hypothesis: HypothesisLike,
        taxon: Hashable,
        *,
        at: Values | None = None,
        method: str = SCORE,
        pool: bool = False,
    ) -> str:
        """Word one result as a sentence, with the p-value of the test that it names.

        Parameters
        ----------
        {hypothesis, at}
        taxon : label
        method : {"score", "shift", "permutation", "wald"}
            The test, with its default options. Each has its own p-value and interval, so choose
            the one whose table you report.
        pool : bool
            Use the shift test with ``pool=True``, which this chooses.

        Returns
        -------
        str

        See Also
        --------
        TaxonTests.describe : The same, with the q-value.
        """
        test = make_test(chosen_method(method, pool), pool=pool or None)
        tests = self._test(test, self._centred.hypothesis(hypothesis, at=at), [taxon], None)
        return tests.describe(tests.table.index[0])

    def _test(
        self,
        test: Test,
        asked: Hypothesis | list[Hypothesis],
        taxa: Any,
        correction: str | None,
        level: str = "comparison",
    ) -> TaxonTests:
        outcome = run_tests(
            self._centred, test, asked, taxa=taxa, correction=correction, level=level
        )
        shares = None
        if isinstance(test, AnyShiftTest):
            shares = partial(self._test, test.as_shares(), asked, taxa, correction, level)
        tests = TaxonTests(*describe_outcome(outcome), shares=shares, model=self._model)
        for note in found_doubts(tests):
            warn(note.text)
        return tests
