"""Score tests of the taxa that are too small to move the sample effects, in linear time.

With those frozen, a null fit splits into the `SharedPath` of the centre, and the taxon's own
regression with its tested coefficient held at the centre. A sample's part in the score is then::

    u_i = v_ij - U_i        v_ij = a' A_j^-1 (x_i r_ij + X' (mu_j * k_i))
    U_i = sum_m w_m v_im

``k_i`` is how far that sample's residuals move the sample effects, which is found once.
``U`` depends only on the place along the path. See "Null fits" in ``docs/method.rst``.
"""

import numpy as np

from ..arrays import Array, Groups, Indices, Mask, chunks
from ..glm.taxon_fits import fit_poisson
from .null_problem import NullProblem
from .shared_path import SharedPath

# Accuracy: the errors grow with a taxon's share of the reads, and are about 1% up to this one.
SMALL_SHARE = 0.01
# Accuracy: in a table or a reference of fewer taxa, each one can move the centre by itself.
MANY_TAXA = 400
# Accuracy: the place on the path is found so often, each time with the taxon's true resistance.
JOININGS = 2
# Accuracy: in model-based standard errors.
OWN_TOL, OWN_ITERATIONS = 1e-3, 50


def small_taxa(problem: NullProblem) -> Mask:
    """Say which taxa (J,) can be tested with the sample effects frozen."""
    reads, in_reference = problem.Ya.sum(axis=0), problem.in_reference[0] > 0
    small = (reads < SMALL_SHARE * reads.sum()) & (len(reads) >= MANY_TAXA)
    return small if in_reference.sum() >= MANY_TAXA else small & ~in_reference


@np.errstate(all="ignore")
def frozen_scores(problem: NullProblem, path: SharedPath, taxa: Indices, values: Array) -> Array:
    """Return the statistics and the drops (2, taxa) under null ``values``, or NaN on failure."""
    gaps = problem.origin.B[-1, taxa] - values - path.centre
    found = np.full((2, len(taxa)), np.nan)
    for sign, side in ((1.0, gaps > 0), (-1.0, gaps <= 0)):
        rows = np.flatnonzero(side)
        for part in (rows[each] for each in chunks(len(rows), 4 * len(problem.Ya))):
            found[:, part] = _on_one_side(problem, path, taxa[part], sign, np.abs(gaps[part]))
    return found


def _on_one_side(
    problem: NullProblem, path: SharedPath, taxa: Indices, sign: float, distances: Array
) -> Array:
    X, origin, corrections = problem.X, problem.origin, np.zeros(len(taxa))
    totals = X.T @ origin.mu[:, taxa]
    B, response = origin.B[:, taxa], problem.origin_curvature.response[0][:, taxa]
    for _ in range(JOININGS):
        joined = path.join(taxa, sign, distances, corrections)
        if (joined.before < 0).all():
            return np.full((2, len(taxa)), np.nan)
        shifts = joined.at(np.array([stop.shift for stop in joined.stops]))
        moves = sign * (shifts - distances)
        B = B + response * (origin.B[-1, taxa] + moves - B[-1])
        offsets = origin.z[:, None] + X[:, -1:] * B[-1]
        B[:-1] = fit_poisson(
            problem.nuisance_pairs, offsets, totals[:-1], B[:-1], OWN_TOL, OWN_ITERATIONS
        )
        mu, columns = problem.frozen(B)
        slopes = X[:, -1] @ mu - totals[-1]
        corrections = -sign * (slopes - path.profiles.resistance(taxa, moves[:, None])[:, 0])

    residuals = problem.Ya[:, taxa] - problem.share[:, None] * mu[problem.row_of]
    pulls = X @ columns
    own = Groups(problem.clusters).sums(pulls[problem.row_of] * residuals)
    own += problem.sample_moves @ (pulls * mu)
    u = own - joined.at(np.array([stop.scores for stop in joined.stops])).T
    statistics = len(u) / (len(u) - 1) * u.sum(axis=0) ** 2 / (u * u).sum(axis=0)
    drops = (mu - origin.mu[:, taxa]).sum(axis=0) - (totals * (B - origin.B[:, taxa])).sum(axis=0)
    drops += joined.at(np.sqrt([stop.loss for stop in joined.stops])) ** 2
    return np.where(joined.before < 0, np.nan, [statistics, np.maximum(drops, 0)])
