"""The method's definitions with dense matrices, sharing no code with the package."""

import numpy as np
from scipy import linalg, optimize, special


def means(X, Y, B):
    return Y.sum(axis=1, keepdims=True) * special.softmax(X @ B, axis=1)


def loglike(X, Y, B):
    return np.sum(Y * special.log_softmax(X @ B, axis=1))


def information(X, Y, B):
    """The multinomial information about B.ravel()."""
    P = special.softmax(X @ B, axis=1)
    return sum(
        total * np.kron(np.outer(x, x), np.diag(p) - np.outer(p, p))
        for x, p, total in zip(X, P, Y.sum(axis=1), strict=True)
    )


def _free(B):
    return np.arange(B.size) % B.shape[1] != 0


def inverse_information(X, Y, B):
    free = np.ix_(_free(B), _free(B))
    inverse = np.zeros((B.size, B.size))
    inverse[free] = np.linalg.inv(information(X, Y, B)[free])
    return inverse


def penalized_loglike(X, Y, B):
    free = np.ix_(_free(B), _free(B))
    return loglike(X, Y, B) + np.linalg.slogdet(information(X, Y, B)[free])[1] / 2


def leverages(X, Y, B):
    n, J = Y.shape
    design = np.hstack([np.kron(X, np.eye(J))[:, _free(B)], np.kron(np.eye(n), np.ones((J, 1)))])
    Q = linalg.qr(design * np.sqrt(means(X, Y, B)).reshape(-1, 1), mode="economic")[0]
    return (Q**2).sum(axis=1).reshape(n, J)


def gradient(function, x, h=1e-5):
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([(function(x + s) - function(x - s)) / (2 * h) for s in steps])


def smoothed_median(b, gamma=0.1):
    def balance(c):
        return np.sum((b - c) / np.hypot(gamma, b - c))

    return optimize.brentq(balance, b.min() - 1, b.max() + 1, xtol=1e-14)


def centred(B, A, j, g):
    return np.array([row[j] - g(row) for row in A @ B])


def contributions(X, Ya, B, A, j, g, clusters=None):
    """The u_i, one row for each sample or cluster."""
    scores = np.array([np.kron(x, r) for x, r in zip(X, Ya - means(X, Ya, B), strict=True)])
    u = scores @ inverse_information(X, Ya, B) @ gradient(lambda B: centred(B, A, j, g), B)
    return u if clusters is None else np.array([u[clusters == c].sum(0) for c in set(clusters)])


def model_covariance(X, Ya, B, A, j, g):
    F = gradient(lambda B: centred(B, A, j, g), B)
    return F.T @ inverse_information(X, Ya, B) @ F


def robust_covariance(X, Ya, B, A, j, g, clusters=None):
    """For a joint test, it is at least the model-based covariance in every direction."""
    u = contributions(X, Ya, B, A, j, g, clusters)
    if len(A) == 1:
        return u.T @ u
    naive = model_covariance(X, Ya, B, A, j, g)
    ratios, vectors = linalg.eigh(u.T @ u, naive)
    return naive @ vectors @ np.diag(np.maximum(ratios, 1)) @ vectors.T @ naive


def score_statistic(X, Ya, B, A, j, g, clusters=None):
    u = contributions(X, Ya, B, A, j, g, clusters)
    covariance = robust_covariance(X, Ya, B, A, j, g, clusters)
    return len(u) / (len(u) - 1) * u.sum(0) @ np.linalg.solve(covariance, u.sum(0))


def null_fit(X, Ya, B, A, j, g, value=0.0):
    """A local null fit by SLSQP from B, and its drop in log-likelihood."""
    scale = Ya.sum() / 100

    def loss(b):
        b = b.reshape(B.shape)
        return -loglike(X, Ya, b) / scale, (X.T @ (means(X, Ya, b) - Ya)).ravel() / scale

    null = {"type": "eq", "fun": lambda b: centred(b.reshape(B.shape), A, j, g) - value}
    options = {"ftol": 1e-13, "maxiter": 1000}
    found = optimize.minimize(
        loss, B.ravel(), jac=True, method="SLSQP", constraints=null, options=options
    ).x.reshape(B.shape)
    return found, loglike(X, Ya, B) - loglike(X, Ya, found)


def nearest_null_fit(X, Ya, B, rows, j, gamma=0.1, members=None, steps=200):
    """Slide the null of design columns ``rows`` from the estimate to 0, in short, cautious steps.

    Taxon j's tested coefficients are functions of the others', which leaves no constraint.
    """
    members = np.arange(B.shape[1]) if members is None else np.asarray(members)
    others, J, estimate = members[members != j], B.shape[1], B
    start = np.array([B[k, j] - smoothed_median(B[k, members], gamma) for k in rows])
    free = np.ones(B.shape, dtype=bool)
    free[:, others[Ya[:, others].sum(axis=0).argmax()]] = free[rows, j] = False

    def on_null(B, values):
        B = B.copy()
        for k, value in zip(rows, values, strict=True):
            own = value / np.hypot(gamma, value) * (j in members)

            def balance(c, b=B[k, others], own=own):
                return np.sum((b - c) / np.hypot(gamma, b - c)) + own

            B[k, j] = value + optimize.brentq(balance, -200, 200, xtol=1e-14)
        return B

    def newton_step(B, values, held=None):
        score = (X.T @ (Ya - means(X, Ya, B))).ravel()
        force = score if held is None else held
        chain, hessian = np.eye(B.size), information(X, Ya, B)
        for k, value in zip(rows, values, strict=True):
            t, at = B[k, others] - B[k, j] + value, k * J + others
            slope = (1 + (t / gamma) ** 2) ** -1.5
            chain[k * J + j, at] = slope / slope.sum()
            offsets = np.eye(len(t)) - slope / slope.sum()
            bend = -3 * t * slope / (gamma**2 + t**2) / slope.sum()
            hessian[np.ix_(at, at)] -= force[k * J + j] * offsets.T @ (bend[:, None] * offsets)
        chain = chain[:, free.ravel()]
        sizes, vectors = np.linalg.eigh(chain.T @ hessian @ chain)
        step = np.zeros_like(B)
        step[free] = vectors @ (score @ chain @ vectors / np.abs(sizes))
        return step

    for share in np.linspace(0, 1, steps + 1)[1:] ** 2:
        values = (1 - share) * start
        # Moving taxon j alone strains it for a moment, which must not drag the others.
        held = (X.T @ (Ya - means(X, Ya, B))).ravel()
        B = on_null(B, values)
        for iteration in range(2000):
            step = newton_step(B, values, None if iteration else held)
            if np.abs(step).max() < (1e-8 if share == 1 else 1e-3):
                break
            step *= min(1, gamma / 8 / np.abs(step[rows]).max())
            while loglike(X, Ya, moved := on_null(B + step, values)) < loglike(X, Ya, B) - 1e-8:
                step /= 2
            B = moved
    return B, loglike(X, Ya, estimate) - loglike(X, Ya, B)


def weighted_null(Q, y, offsets, blocks=None):
    """One taxon's weighted means, residuals and weights under the null, by statsmodels' GLM."""
    import statsmodels.api as sm

    def means(design, weights):
        glm = sm.GLM(traced, design, sm.families.Poisson(), offset=offsets, var_weights=weights)
        return glm.fit(tol=1e-12).mu

    traced, weights = y + 1e-3 * special.softmax(offsets), np.ones(len(y))
    for _ in range(2):
        mu = means(Q, weights)
        phi = max(0, np.sum(((traced - mu) ** 2 - mu) / mu) / mu.sum())
        weights = 1 / (1 + phi * mu)
    levels = [] if blocks is None else [np.eye(blocks.max() + 1)[blocks][:, 1:]]
    mu = means(np.hstack([Q, *levels]), weights)
    return weights * mu, weights * (y - mu), weights


def permutation_statistics(Q, x, nulls, g, clusters=None):
    """Every taxon's statistic under one labelling, in a plain loop over `weighted_null`s."""
    u, information = [], []
    for W, R, _ in nulls:
        a = x - Q @ np.linalg.solve(Q.T @ (W[:, None] * Q), Q.T @ (W * x))
        information.append(np.sum(W * a**2))
        u.append(np.bincount(np.arange(len(x)) if clusters is None else clusters, a * R))
    u = np.transpose(u) / information
    b = u.sum(axis=0)
    v = u @ gradient(g, b)
    own = np.maximum((u**2).sum(axis=0), 1 / np.array(information))
    return (b - g(b)) / np.sqrt(own - 2 * v @ u + v @ v)


def shortfalls(Q, x, nulls, clusters=None, blocks=None):
    """Every taxon's discount for residuals that are smaller than Poisson noise."""
    found = []
    for W, R, weights in nulls:
        a = x - Q @ np.linalg.solve(Q.T @ (W[:, None] * Q), Q.T @ (W * x))
        if blocks is not None:
            a -= (np.bincount(blocks, W * a) / np.bincount(blocks, W))[blocks]
        u = np.bincount(np.arange(len(x)) if clusters is None else clusters, a * R)
        found.append(min(1, np.sqrt(u @ u / np.sum(a**2 * weights * W))))
    return np.array(found)
