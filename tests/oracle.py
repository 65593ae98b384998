"""Dense versions of the statistics, sharing no code with the package.

The paper's fit, tests and jackknife are derived here from their definitions. The shift, permutation
and community statistics repeat our algorithm in plain loops, down to its constants. So they check
only its vectorisation, and the studies in ``docs/studies`` check that it holds.
"""

from itertools import permutations

import numpy as np
from scipy import linalg, optimize, special, stats


def means(X, Y, B):
    return Y.sum(axis=1, keepdims=True) * special.softmax(X @ B, axis=1)


def loglike(X, Y, B):
    return np.sum(Y * special.log_softmax(X @ B, axis=1))


def information(X, Y, B):
    """The multinomial information about B.ravel()."""
    P = special.softmax(X @ B, axis=1)
    covariances = P[:, :, None] * (np.eye(P.shape[1]) - P[:, None])
    squares = Y.sum(axis=1)[:, None, None] * X[:, :, None] * X[:, None]
    return np.tensordot(squares, covariances, (0, 0)).transpose(0, 2, 1, 3).reshape(B.size, -1)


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
            least = loglike(X, Ya, B) - 1e-8
            while loglike(X, Ya, moved := on_null(B + step, values)) < least:
                step /= 2
            B = moved
    return B, loglike(X, Ya, estimate) - loglike(X, Ya, B)


def units(clusters, n):
    return np.eye(n) if clusters is None else indicators(clusters, n)


def indicators(codes, n):
    codes = np.zeros(n, int) if codes is None else np.unique(codes, return_inverse=True)[1]
    return np.eye(codes.max() + 1)[codes]


def residual(values, on, weights=None):
    root = np.ones(len(on)) if weights is None else np.sqrt(weights)
    return values - on @ np.linalg.lstsq(on * root[:, None], (values.T * root).T, rcond=1e-10)[0]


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
    mu = means(linalg.orth(np.hstack([Q, indicators(blocks, len(y))])), weights)
    return weights * mu, weights * (y - mu), weights


def steady_totals(Y, x, estimates, errors, units):
    """The totals, with the plain changes of large taxa along ``x`` divided out."""
    sizes = stats.norm.isf(stats.t.sf(np.abs(estimates) / np.maximum(errors, 1e-9), units - 2))
    large = (Y / Y.sum(axis=1, keepdims=True)).mean(axis=0) > 0.02
    changes = large * np.clip((sizes - 3) / 2, 0, 1) * estimates
    return (Y / np.exp(np.outer(x - x.mean(), changes))).sum(axis=1)


def centred_offsets(Q, x, Y, totals, g, blocks=None):
    """The log totals, plus the centre of every taxon's weighted coefficient of ``x``."""
    totals, estimates = np.log(totals), []
    a = residual(x, np.hstack([Q, indicators(blocks, len(x))]))
    for y in Y.T:
        W, _, w = weighted_null(
            np.column_stack([Q, x]), y + special.softmax(totals), totals, blocks
        )
        estimates.append(a @ (np.log(W / w) - totals) / (a @ a))
    return totals + g(np.array(estimates)) * x


def centred_statistics(labels, W, R, floors, g, clusters=None, added=0):
    """Every taxon's statistic, from its labels, information and residuals, all (J, n).

    ``g`` is the centre, or None for none. ``added`` joins the variance of each taxon's score.
    """
    information = (W * labels**2).sum(axis=1)
    u = ((labels * R) @ units(clusters, R.shape[1])).T / information
    b = u.sum(axis=0)
    own = np.maximum((u**2).sum(axis=0), floors / information) + added / information**2
    if g is None:
        return b / np.sqrt(own)
    v = u @ gradient(g, b)
    return (b - g(b)) / np.sqrt(own - 2 * v @ u + v @ v)


def adjusted_labels(Q, x, nulls, blocks=None):
    """Each taxon's residual of ``x`` on the intercept and the covariates within blocks."""
    levels = indicators(blocks, len(x))
    x, covariates = residual(x, np.hstack([Q, levels])), linalg.orth(residual(Q, levels), 1e-9)
    covariates = covariates[:, : np.linalg.matrix_rank(residual(Q, levels), 1e-9)]
    return np.array(
        [
            residual(x, np.column_stack([np.ones(len(x)), residual(covariates, levels, W)]), W)
            for W, _, _ in nulls
        ]
    )


def permutation_statistics(Q, x, nulls, g, clusters=None, blocks=None, added=0):
    """Every taxon's statistic under one permutation, from its `weighted_null`."""
    W, R, _ = np.transpose(nulls, (1, 0, 2))
    return centred_statistics(adjusted_labels(Q, x, nulls, blocks), W, R, 1, g, clusters, added)


def shortfalls(Q, x, nulls, clusters=None, blocks=None):
    """Every taxon's discount for residuals that are smaller than Poisson noise."""
    found = []
    for a, (W, R, weights) in zip(adjusted_labels(Q, x, nulls, blocks), nulls, strict=True):
        a = residual(a, indicators(blocks, len(x)), W)
        u = (a * R) @ units(clusters, len(x))
        found.append(min(1, np.sqrt(u @ u / np.sum(a**2 * weights * W))))
    return np.array(found)


def missing_variances(x, R, clusters):
    """How much more each taxon's score would vary if every cluster's labels were shuffled."""
    shuffled = seen = 0
    for members in indicators(clusters, len(x)).T.astype(bool):
        shuffles = np.array(list(permutations(x[members])))
        shuffled += (shuffles @ R[:, members].T).var(axis=0)
        seen += (R[:, members] @ x[members]) ** 2
    return np.maximum(shuffled - seen, 0)


def grid_residuals(Y, depths, caps, design, x=None):
    """Every taxon's information and residuals (J, n), by a regression at each depth of the grid."""
    ordered, fine = np.sort(caps)[::-1], np.log(2) / 2
    depth = ordered[len(Y) // 20] - 1e-3
    fine_until = ordered[int(0.9 * (len(Y) - 1))] - 2 * fine + 2e-3
    W, R = np.zeros((2, *Y.T.shape))
    while depth > ordered[-1] - 40:
        step, rows = fine if depth > fine_until else np.log(4), caps >= depth
        weight = 1 if x is None else np.mean(residual(x[rows], design[rows]) ** 2) / np.mean(x**2)
        share = np.exp(depth - depths[rows])
        for j, y in enumerate(Y[rows].T):
            seen, slope = -np.expm1(y * np.log1p(-share)), y * share * (1 - share) ** (y - 1)
            R[j, rows] += step * min(1, weight) * residual(seen, design[rows])
            W[j, rows] += step * min(1, weight) * slope.mean()
        depth -= step
    return W, R


def depth_caps(depths, Q, column):
    """The depth that each sample would have on the shallower side."""
    x, centred = residual(column, Q), column - column.mean()
    fitted = column * (depths @ x) / (x @ x)
    lowest = min(np.average(fitted, weights=np.maximum(side * centred, 0)) for side in (1, -1))
    return depths - np.maximum(fitted - lowest, 0)


def capped_residuals(Y, depths, Q, column):
    """The `grid_residuals` of a test."""
    return grid_residuals(Y, depths, depth_caps(depths, Q, column), Q, residual(column, Q))


def counting_variances(Y, depths, caps, x):
    """Each taxon's floor: the variance of ``x'R`` if its counts were Poisson, and no more."""
    u, found = np.exp(caps - depths - 1e-3), []
    for y in Y.T:
        slopes = y * u * (1 - u) ** (y - 1)
        found.append(np.sum(slopes / u) / np.sum(1 / u) * np.sum(x**2 * u))
    return np.array(found)


def untrimmed(b, errors, beyond=2.5, rounds=1):
    """Which of the reference's taxa stay, from their estimates and errors."""

    def distances(kept):
        return np.abs(b - smoothed_median(b[kept])) / errors

    def trimmed(most):
        kept = np.ones(len(b), dtype=bool)
        for _ in range(rounds):
            far = distances(kept)
            kept = far <= max(beyond, np.quantile(far, 1 - most) * (1 + 1e-9))
        return kept

    agreeing = max(np.mean(distances(kept) <= 2.5) for kept in (trimmed(0), trimmed(0.5)))
    return trimmed(0.5 * np.clip((agreeing - 0.35) / 0.2, 0, 1))


def plain_estimates(W, R, x):
    """Each taxon's one-step estimate and its error, with no reference."""
    information, floors = W @ x**2, (R**2).sum(axis=1) / W.sum(axis=1)
    return R @ x / information, np.sqrt(np.maximum(R**2 @ x**2, floors * information)) / information


def moderated_estimates(W, R, x, Q):
    """The same, with the moderated errors."""
    W, df, squares = W.mean(axis=1), len(Q) - Q.shape[1], (R**2).sum(axis=1)
    left = squares - (R @ x) ** 2 / (x @ x)
    variances = (4 * moderating_priors(W, squares, df) + left) / (4 + df - 1)
    return R @ x / (W * (x @ x)), np.sqrt(variances / (x @ x)) / W


def effective_depths(Y, Q, column, g=None):
    """The log totals, moved by each sample's residuals, and then until the reference is unchanged.

    The reference is ``g``, or by default the trimmed smoothed median.
    """
    depths, x = np.log(Y.sum(axis=1)), residual(column, Q)
    for _ in range(3):
        W, R = grid_residuals(Y, depths, depths, np.column_stack([Q, column]))
        depths = depths + np.clip(R.sum(axis=0) / (1 + W.sum(axis=0)), -1.5, 1.5)
    for step in range(12):
        b, errors = plain_estimates(*capped_residuals(Y, depths, Q, column), x)
        change = g(b) if g else smoothed_median(b[untrimmed(b, errors)] if step else b)
        depths = depths + column * change
        if step >= 2 and abs(change) < 0.02:
            break
    return depths


def moderating_priors(W, squares, df):
    points = np.linspace(np.log(W.min()), np.log(W.max()), 24)
    kernels = [np.exp(-(((np.log(W) - point) / 0.35) ** 2) / 2) + 1e-6 for point in points]
    trend = [np.average(squares / df / W, weights=kernel) for kernel in kernels]
    return W * np.interp(np.log(W), points, trend)


def sample_noise(Z, A, Q):
    df, leverages = len(Q) - Q.shape[1], np.diag(A @ np.linalg.pinv(A) + Q @ np.linalg.pinv(Q))
    left = residual(Z.T, A) ** 2
    return left.sum(axis=1) / (1 - leverages) / (left.sum() / (df - A.shape[1]))


def moderated_statistics(W, R, A, Q, weights=None, change=0):
    """Every taxon's moderated statistic under one permutation ``A`` (n, q), adjusted for ``Q``.

    ``weights`` are those of a mean as the reference, and ``change`` is that of a median. Every
    taxon helps to measure the samples' noise.
    """
    (n, q), W, df = A.shape, W.mean(axis=1), len(Q) - Q.shape[1]
    if weights is not None:
        R = R - np.outer(W, weights @ (R / W[:, None]))
    squares = (R**2).sum(axis=1)
    priors, hat = moderating_priors(W, squares, df), A @ np.linalg.pinv(A)
    noise = sample_noise(R / np.sqrt(squares / df + priors)[:, None], A, Q)
    found = []
    for r, w, prior in zip(R, W, priors, strict=True):
        variance = (4 * prior + (residual(r, A) ** 2).sum()) / (4 + df - q) + 0.3 / df
        own = (n * r**2 @ np.diag(hat) / q + 4 * prior) / (r @ r + 4 * prior)
        variance *= max(own / (np.diag(hat) @ noise / q), 0.5) ** (df**2 / (df**2 + 70**2))
        score = A.T @ r - w * change * (A * A).sum(axis=0)
        size = np.sqrt(score @ np.linalg.solve(A.T @ (noise[:, None] * A), score) / variance)
        found.append(size * (np.sign(score[0]) if q == 1 else 1))
    return np.array(found)


def extrapolated_pvalue(permuted, size, df):
    """A two-sided p-value for a statistic of this ``size``, which no permuted one reaches."""
    largest = np.sort(permuted)[-61:]
    tail = stats.expon(largest[0], np.mean(largest[1:] - largest[0])).sf(size) * 60 / len(permuted)
    return 2 * max(tail, stats.t.sf(size, df))


def pseudo_f(W, R, A, Q, relative):
    """The community's ratio and share under one permutation ``A`` (n, q), without a centre."""
    W, df, q = W.mean(axis=1), len(Q) - Q.shape[1], A.shape[1]
    squares = (R**2).sum(axis=1)
    roots = np.sqrt(np.sqrt(squares) / (squares + 0.3))
    Z = residual(R * roots[:, None], (W * roots)[:, None]) if relative else R * roots[:, None]
    noise = sample_noise(Z, A, Q)
    between = sum(z @ A @ np.linalg.solve(A.T @ (noise[:, None] * A), A.T @ z) for z in Z)
    within = (residual(Z.T, A) ** 2).sum()
    return between / q / (within / (df - q)), 1 - within / (Z**2).sum()


def firth_fit(X, Y, B):
    """The penalized estimate, by scoring steps on the augmented counts from a start ``B``."""
    for _ in range(5000):
        Ya = Y + leverages(X, Y, B) / 2
        step = inverse_information(X, Ya, B) @ (X.T @ (Ya - means(X, Ya, B))).ravel()
        B = B + step.reshape(B.shape) / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            return B
    raise AssertionError("no convergence")


def jackknife_moves(X, Y, B, A, g, clusters=None):
    """The centred contrasts less those of a whole new fit without each unit, (m, q, J)."""

    def estimates(kept):
        # Without a unit, the design may have fewer dimensions.
        basis = linalg.orth(X[kept].T)
        rows = A @ basis @ firth_fit(X[kept] @ basis, Y[kept], basis.T @ B)
        return np.array([row - g(row) for row in rows])

    whole = estimates(np.ones(len(Y), dtype=bool))
    return np.array([whole - estimates(unit == 0) for unit in units(clusters, len(Y)).T])


def jackknife_df(moves, y, sides, clusters=None):
    """One taxon's degrees of freedom, from its moves (m, q), its counts, and the sides' samples."""
    (m, q), members = moves.shape, units(clusters, len(y)).T.astype(bool)
    inverse = np.linalg.inv(sum(np.outer(move, move) for move in moves))
    satterthwaite = q * (q + 1) / sum((move @ inverse @ move) ** 2 for move in moves) - (q - 1)
    seen = min(sum(y[unit & side].any() for unit in members) for side in sides)
    reads = np.array([y[unit].sum() for unit in members])
    return max(
        1, min(satterthwaite, 2 + seen, 1 + 2 * reads.sum() ** 2 / (reads @ reads), m - q - 1)
    )
