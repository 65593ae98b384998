"""A cheap model of the null problem under a smoothed median, used to choose starts.

With the sample effects frozen, each taxon pays its own price ``phi_m(d)`` for
moving its tested coefficient by ``d``. To put the centre at ``c``, a force
``lambda psi'`` pushes on every member. A taxon then either stays near its
estimate or crosses the centre, and takes whichever is cheaper.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array, Indices
from .blocks import gram, whiten
from .centring import SeparableCentring
from .null_problem import NullProblem

_ALL = slice(None)


class Profiles(NamedTuple):
    """Each taxon's profile loss, as a binomial one with the same 2nd to 4th derivatives.

    This is exact for two groups, and has the linear tails that make rare taxa cheap to drag.
    """

    estimate: Array
    stiffness: Array
    rate: Array
    share: Array

    @classmethod
    def of(cls, problem: NullProblem, row: int) -> "Profiles":
        """Match the derivatives along one tested row."""
        X, mu, W, k = problem.X, problem.origin.mu, problem.origin_curvature.W, row - problem.q
        column = gram(W)[k]
        second = 1 / column[k]
        change = X @ (column * second)
        weighted = mu * change**2
        mixed = (whiten(W, X.T @ weighted) ** 2).sum(axis=0)
        weighted *= change
        skew = weighted.sum(axis=0) / second
        fourth = np.einsum("ij,ij->j", weighted, change) - 3 * (mixed - skew**2 * second)
        least = skew**2 * (1 + 1e-9) + 1e-4 * second / mu.sum(axis=0)
        rate = np.copysign(np.sqrt(np.maximum(3 * skew**2 - 2 * fourth / second, least)), skew)
        # A taxon that holds most of the reads takes the sample effects with it.
        stiffness = second * np.maximum(1 - second / second.sum(), 1e-9)
        # Taxa with equal totals tie exactly. Their counts, not their order, break the tie.
        totals = problem.Ya.sum(axis=1)
        mark = np.log1p(totals) @ np.sqrt(problem.Ya)
        stiffness *= 1 + 1e-6 * mark.argsort().argsort() / len(mark)
        return cls(problem.origin.B[k], stiffness, rate, (1 - skew / rate) / 2)

    def subset(self, taxa: Indices | slice | int) -> "Profiles":
        """Keep the listed taxa."""
        return Profiles(*(field[taxa] for field in self))

    def cost(self, move: Array) -> Array:
        """Return ``phi(move)``."""
        x = self.rate * move
        bounded = np.minimum(x, 500)
        shape = np.log1p(self.share * np.expm1(bounded)) + (x - bounded) - self.share * x
        return np.abs(shape) * self.stiffness / (self.rate**2 * self.share * (1 - self.share))


class Pull:
    """The members' response to a force towards ``sign``, about centres (K, 1).

    Positions ``x`` are offsets from the centre in units of ``gamma``, positive in
    the direction of the force. Each price is replaced by the parabola that agrees
    with it just past the centre.
    """

    def __init__(self, members: Profiles, gamma: float, centres: Array, sign: float) -> None:
        self.members, self.gamma, self.centres, self.sign = members, gamma, centres, sign
        self.rest = sign / gamma * (members.estimate - centres)
        crossing = np.maximum(1 - self.rest, 0.2)
        self.softness = gamma * crossing**2 / (2 * members.cost(sign * gamma * crossing))

    def coefficients(self, x: Array) -> Array:
        """Turn positions into coefficients."""
        return self.centres + self.sign * self.gamma * x

    def cost(self, x: Array) -> Array:
        """Return each member's price."""
        return self.members.cost(self.sign * self.gamma * (x - self.rest))

    def basins(self, force: Array | float) -> tuple[Array, Array]:
        """Return the least and the greatest root of ``(x - rest)(1 + x^2)^(3/2) = push``."""
        rest, push = self.rest, force * self.softness
        beyond = np.where(push > -rest, np.maximum(rest, 0) + np.sqrt(np.sqrt(push)), 0)
        highest = np.minimum(rest + push, beyond)
        x = np.stack([np.where(rest < -1, rest, highest), highest])
        for _ in range(4):
            square = 1 + x * x
            moved = x - rest
            slope = np.maximum(1 + 3 * moved * x / square, 0.1)
            x -= (moved - push / (square * np.sqrt(square))) / slope
            np.clip(x, rest, highest, out=x)
        return x[0], x[1]

    def positions(self, force: Array | float) -> Array:
        """Put each member in its lower basin."""
        near, far = self.basins(force)
        price = (far - near) * (far + near - 2 * self.rest) / 2
        return np.where(price < force * self.softness * (balance(far) - balance(near)), far, near)

    def bracket(self, own: float) -> tuple[Array, Array]:
        """Bracket the force (K, 1) that balances the members and the tested taxon's ``own``."""
        deficit = np.maximum(-own - balance(self.rest).sum(axis=1, keepdims=True), 1e-12)
        low = deficit / self.softness.sum(axis=1, keepdims=True)
        high = np.max(100 * (2 + np.abs(self.rest)) ** 2 / self.softness, axis=1, keepdims=True)
        for _ in range(12):
            force = np.sqrt(low * high)
            enough = balance(self.positions(force)).sum(axis=1, keepdims=True) > -own
            low, high = np.where(enough, low, force), np.where(enough, force, high)
        return low, high

    def least_cost(self, force: Array, x: Array, own: float) -> Array:
        """Return the dual value (K,), which prices a fraction of the marginal crossing."""
        excess = own + balance(x).sum(axis=1)
        return self.cost(x).sum(axis=1) - force[:, 0] * self.gamma * excess


def balance(x: Array) -> Array:
    """Return ``psi`` in units of ``gamma``."""
    return x / np.sqrt(1 + x * x)


class SharedPath:
    """The force and the cost of moving the centre, tabulated once for all tests.

    With many members, leaving out the tested one hardly changes either. Nodes
    are computed on demand at fixed distances, so no test affects another.
    """

    RATIO = 1.4

    def __init__(self, members: Profiles, gamma: float) -> None:
        self._members, self._gamma = members, gamma
        self.centre = SeparableCentring(_ALL, gamma).centre(members.estimate)
        self._nodes: dict[float, list[tuple[float, float, float]]] = {1.0: [], -1.0: []}

    def nodes(self, sign: float, distance: float, budget: float) -> Array:
        """Return rows (distance, force, cost), out to ``distance`` or a cost of ``budget``."""
        nodes = self._nodes[sign]
        for count in range(1, 120):
            if count > len(nodes):
                step = 1e-3 * self._gamma * self.RATIO ** (count - 1)
                pull = Pull(
                    self._members, self._gamma, np.array([[self.centre + sign * step]]), sign
                )
                force = pull.bracket(0.0)[1]
                cost = pull.least_cost(force, pull.positions(force), 0.0)[0]
                nodes = self._nodes[sign] = [*nodes, (step, force[0, 0], max(cost, 1e-300))]
            if count > 1 and (nodes[count - 1][0] > distance or nodes[count - 1][2] > budget):
                break
        return np.array(nodes[:count])
