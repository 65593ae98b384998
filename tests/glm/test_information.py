import numpy as np
import pytest
from numpy.testing import assert_allclose

from emu_stats import arrays
from emu_stats.glm import taxon_fits
from emu_stats.glm.likelihood import Information, Pairs, inverse_cholesky

from .. import oracle

# Fewer and more samples than coefficients, and enough for the blocked triangular inverse.
SHAPES = [(8, 7, 3), (30, 4, 2), (70, 25, 3)]


def problem(n, J, p):
    rng = np.random.default_rng(n)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X, rng.poisson(5, (n, J)) + 0.1, rng.normal(size=(p, J))


@pytest.mark.parametrize("chunk", [arrays.CHUNK_ELEMENTS, 40])
@pytest.mark.parametrize("shape", SHAPES)
def test_leverages_penalty_and_solves_match_dense_algebra(shape, chunk, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_ELEMENTS", chunk)
    X, Y, B = problem(*shape)
    mu = oracle.means(X, Y, B)
    information = Information(Pairs(X), mu)
    assert_allclose(np.add(*information.leverages()), oracle.leverages(X, Y, B), atol=1e-10)
    penalty = oracle.penalized_loglike(X, Y, B) - oracle.loglike(X, Y, B)
    assert_allclose(information.logdet / 2, penalty)
    score = X.T @ (Y - mu)
    solved = information.solve(score).ravel()
    assert_allclose(oracle.information(X, Y, B) @ solved, score.ravel(), atol=1e-8)


def test_augmented_score_is_the_penalized_gradient():
    X, Y, B = problem(8, 5, 3)
    Ya = Y + np.add(*Information(Pairs(X), oracle.means(X, Y, B)).leverages()) / 2
    expected = oracle.gradient(lambda B: oracle.penalized_loglike(X, Y, B), B)
    assert_allclose((X.T @ (Ya - oracle.means(X, Ya, B))).ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("n", [10, 40])
def test_both_forms_of_the_penalty_curvature(n):
    X, Y, _ = problem(n, 3, 3)
    found = taxon_fits._penalty_curvature(X, Y, inverse_cholesky(Pairs(X).blocks(Y)))
    weighted = X * np.sqrt(Y[:, [1]])
    assert_allclose(found[:, :, 1], X.T @ (weighted @ np.linalg.pinv(weighted)) ** 2 @ X)
