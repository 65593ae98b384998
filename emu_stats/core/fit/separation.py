"""Taxa whose unpenalized estimates are infinite.

See "The fit" in ``docs/method.rst``.
"""

import numpy as np
from scipy import linalg, optimize

from ..algebra.arrays import Array, Mask
from ..algebra.blocks import Pairs
from ..algebra.information import Information
from ..algebra.likelihood import profile


def separated_alone(pairs: Pairs, Y: Array) -> Mask:
    """Find the taxa (J,) that can lower the means of their zeros and leave their counts' alone."""
    present = Y > 0
    values = np.linalg.eigvalsh(pairs.blocks(present.astype(float)).transpose(2, 0, 1))
    separated = values[:, 0] < 1e-10 * values[:, -1]
    patterns, pattern_of = np.unique(present[:, separated].T, axis=0, return_inverse=True)
    verdicts = np.array([_recedes(pairs.X, seen) for seen in patterns], dtype=bool)
    separated[separated] = verdicts[pattern_of.ravel()]
    return separated


def _recedes(X: Array, seen: Mask) -> bool:
    falls = X[~seen] @ linalg.null_space(np.linalg.qr(X[seen]).R, rcond=1e-10)
    if not falls.size:
        return False
    limits = np.repeat([0.0, 1.0], len(falls))
    best = optimize.linprog(
        -falls.sum(axis=0), np.vstack([-falls, falls]), limits, bounds=(None, None)
    )
    return bool(best.success and best.fun < -0.5)


def separated_together(pairs: Pairs, Y: Array, B: Array) -> Mask:
    """Find the taxa (J,) that separate only together, by sharing out whole samples.

    After the fit, their zeros have vanishing means that the other cells do not
    determine. Such a cell keeps a high leverage however little weight it gets.
    """
    vanished = (Y == 0) & (profile(pairs.X, B, Y.sum(axis=1))[1] < 1e-7)
    if not vanished.any():
        return np.zeros(Y.shape[1], dtype=bool)
    leverages = np.add(*Information(pairs, np.where(vanished, 1e-9, 1.0)).leverages())
    return (leverages * vanished).sum(axis=0) > 1e-3
