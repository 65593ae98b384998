import numpy as np
import pytest
from numpy.testing import assert_allclose

from emu_stats import simulate_study
from emu_stats.hypotheses.centring import SeparableCentring
from emu_stats.score import newton_system
from emu_stats.score import statistic as score
from emu_stats.score.null_lagrangian import solve_lagrangian
from emu_stats.score.null_newton import EXACT, slide
from emu_stats.score.null_problem import NullFit, NullProblem
from emu_stats.score.statistic import ScoreTester

from .. import oracle
from ..studies import arrays, fit, reference_case, small_study, sparse_study

MEDIAN = SeparableCentring(slice(None), 0.1)


def make_tester(results, rows):
    X, Ya, B = arrays(results)
    return ScoreTester(NullProblem(X, Ya, B, np.eye(len(B))[rows], [MEDIAN] * len(rows), None))


def in_design(X, problem, null):
    """A null fit's coefficients, in the columns of X."""
    return np.linalg.lstsq(X, problem.X[problem.row_of] @ null.point.B, rcond=None)[0]


def all_scores(results, rows, step=1):
    tester, J = make_tester(results, rows), results.params.shape[1]
    return np.array([tester.test(j, np.zeros(len(rows))) for j in range(0, J, step)])


@pytest.mark.parametrize("rows", [[1], [1, 2]])
@pytest.mark.slow
def test_null_fits_are_feasible_and_stationary_by_the_dense_definitions(rows):
    results = reference_case("sparse_separated")[0]
    X, Ya, B = arrays(results)
    tester, A, g = make_tester(results, rows), np.eye(3)[rows], oracle.smoothed_median
    problem = tester.problem
    for j in range(0, 40, 5):
        null = tester.null_fit(j, np.zeros(len(rows)))
        B0 = in_design(X, problem, null)
        assert_allclose(oracle.centred(B0, A, j, g), 0, atol=1e-8)
        normals = oracle.gradient(lambda B, j=j: oracle.centred(B, A, j, g), B0, h=1e-6)
        score = (X.T @ (Ya - oracle.means(X, Ya, B0))).ravel()
        assert_allclose(normals @ np.linalg.lstsq(normals, score, rcond=None)[0], score, atol=1e-4)
        statistic, drop = tester.test(j, np.zeros(len(rows)))
        assert_allclose(drop, oracle.loglike(X, Ya, B) - oracle.loglike(X, Ya, B0), atol=1e-8)
        assert_allclose(statistic, oracle.score_statistic(X, Ya, B0, A, j, g), rtol=1e-5)


@pytest.mark.parametrize(("n", "J", "rows"), [(60, 30, [1]), (60, 30, [1, 2]), (90, 5, [3])])
def test_conjugate_gradients_match_the_direct_solve(n, J, rows, monkeypatch):
    results = fit(*small_study(1, n, J), "~ site + x")
    monkeypatch.setattr(newton_system, "DIRECT_WORK", np.inf)
    direct = all_scores(results, rows, 4)
    monkeypatch.setattr(newton_system, "DIRECT_WORK", 0)
    assert_allclose(all_scores(results, rows, 4), direct, rtol=1e-5, equal_nan=False)


def test_the_shared_path_ends_where_each_taxons_own_path_does(monkeypatch):
    results = fit(*sparse_study(2, 40, 250), "~ group")
    shared = all_scores(results, [1], 7)
    monkeypatch.setattr(score, "MANY_REFERENCE_TAXA", 1000)
    own = all_scores(results, [1], 7)
    error = np.abs(shared[:, 0] - own[:, 0]) / np.maximum(own[:, 0], 1)
    # A taxon or two more or less across the centre is the shared path's stated precision.
    assert np.quantile(error, 0.8) < 1e-4
    assert error.max() < 0.1


@pytest.mark.parametrize(("seed", "rows"), [(0, [1]), (1, [1]), (2, [1, 2])])
@pytest.mark.slow
def test_the_null_fit_is_the_one_on_the_dense_path(seed, rows):
    results = fit(*sparse_study(seed, 24, 20), "~ group" if rows == [1] else "~ site")
    X, Ya, B = arrays(results)
    tester = make_tester(results, rows)
    for j in np.argsort(-Ya.sum(axis=0))[:4]:
        drop = oracle.nearest_null_fit(X, Ya, B, rows, j, steps=400)[1]
        assert_allclose(tester.test(j, np.zeros(len(rows))).drop, drop, rtol=1e-5)


def test_following_the_null_reaches_a_distant_value(clean):
    X, Ya, B = arrays(clean)
    A, value = np.eye(3)[[1]], np.array([6.0])
    problem = NullProblem(X, Ya, B, A, [SeparableCentring(slice(None))], None)
    found = slide(problem, 2, value, EXACT)
    assert found.converged
    assert_allclose(found.point.loss, oracle.null_fit(X, Ya, B, A, 2, np.mean, 6.0)[1], rtol=1e-7)


@pytest.mark.parametrize("claims_convergence", [False, True])
def test_a_failed_or_infeasible_newton_fit_falls_back(clean, monkeypatch, claims_convergence):
    expected = all_scores(clean, [2])

    def stuck(problem, taxon, value, pace, fit):
        return NullFit(problem.origin, np.zeros(1), claims_convergence)

    monkeypatch.setattr(score, "slide", stuck)
    found = all_scores(clean, [2])
    assert np.isfinite(found).all()
    assert np.isclose(found, expected, rtol=1e-5).all(axis=1).sum() >= 4


@pytest.mark.parametrize("seed", range(20))
def test_smoothed_median_and_its_gradient(seed):
    rng = np.random.default_rng(seed)
    b = rng.standard_cauchy(rng.integers(2, 9))
    assert_allclose(MEDIAN.centre(b), oracle.smoothed_median(b), atol=1e-9)
    assert_allclose(MEDIAN.gradient(b), oracle.gradient(oracle.smoothed_median, b, 1e-4), atol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_augmented_lagrangian_converges_where_rounding_hides_its_progress(seed):
    # A strong effect pins many rare taxa to the centre, in a very narrow valley.
    counts, samples, _ = simulate_study(10, 50, effect=5, distribution="poisson", rng=seed)
    results = fit(counts.loc[:, counts.any()], samples, "~ group")
    X, Ya, _ = arrays(results)
    A, j = np.eye(2)[[1]], results.params.columns.get_loc("taxon_25")
    problem = make_tester(results, [1]).problem
    found = solve_lagrangian(problem, j, np.zeros(1))
    assert found.converged
    B0 = in_design(X, problem, found)
    normal = oracle.gradient(lambda B: oracle.centred(B, A, j, oracle.smoothed_median), B0, 1e-6)
    score = (X.T @ (Ya - oracle.means(X, Ya, B0))).ravel()
    assert_allclose(normal @ found.multiplier, score, atol=1e-3)
