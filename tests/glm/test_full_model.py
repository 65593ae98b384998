import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from emu_stats.glm import irls
from emu_stats.glm.irls import estimate

from .. import oracle


def table(seed, n=12, J=5, pooled=False):
    rng = np.random.default_rng(seed)
    x = np.arange(n) % 3 if pooled else rng.normal(size=n)
    X = np.column_stack([np.ones(n), np.arange(n) % 2, x])
    Y = rng.poisson(np.exp(2 + rng.normal(size=(n, J)))) * (rng.random((n, J)) > 0.4)
    return X, Y + np.eye(J)[np.arange(n) % J]


def differences(B):
    return B - B[:, :1]


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_estimate_is_a_stationary_point_of_the_dense_objective(seed, pooled):
    X, Y = table(seed, pooled=pooled)
    found = estimate(X, Y)
    assert found.converged
    slope = oracle.gradient(lambda B: oracle.penalized_loglike(X, Y, B), found.B)
    assert_allclose(slope, 0, atol=1e-5)
    assert_allclose(found.Ya, Y + oracle.leverages(X, Y, found.B) / 2, atol=1e-9)


@pytest.mark.parametrize("method", ["newton", "coordinate"])
def test_saturated_design_adds_half_a_count_to_each_total(method):
    X, Y = table(0)
    Y[X[:, 1] == 1, 2] = 0
    totals = [np.log(Y[X[:, 1] == level].sum(axis=0) + 0.5) for level in (0, 1)]
    expected = np.array([totals[0], totals[1] - totals[0]])
    found = estimate(X[:, :2], Y, method=method)
    assert_allclose(differences(found.B), differences(expected), atol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_unpenalized_fit_is_a_poisson_glm(scale):
    X, Y = table(1, n=20)
    n, J = Y.shape
    design = np.hstack([np.kron(X, np.eye(J)[:, 1:]), np.kron(np.eye(n), np.ones((J, 1)))])
    glm = sm.GLM(Y.ravel(), design, family=sm.families.Poisson()).fit(tol=1e-12)
    found = estimate(X, scale * Y, penalize=False)
    assert found.converged
    assert_allclose(differences(found.B)[:, 1:].ravel(), glm.params[:-n], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_block_rounds_and_dense_newton_agree_on_two_taxa(seed, monkeypatch):
    X, Y = table(seed, n=6, J=2)
    dense = estimate(X, Y)
    monkeypatch.setattr(irls, "MAX_CELLS", 0)
    blocks = estimate(X, Y)
    assert dense.converged
    assert blocks.converged
    assert_allclose(differences(blocks.B), differences(dense.B), atol=1e-5)


def test_taxa_that_own_whole_deep_samples():
    X = np.column_stack([np.ones(6), [0, 0, 0, 1, 1, 1], [-0.06, -1.36, 0.26, -0.3, -0.24, -0.55]])
    Y = np.array([[1769, 0], [0, 79], [11, 0], [256680, 0], [192, 0], [0, 269798.0]])
    found = estimate(X, Y)
    assert found.converged
    slope = oracle.gradient(lambda B: oracle.penalized_loglike(X, Y, B), found.B, h=1e-3)
    assert_allclose(slope, 0, atol=1e-4)
