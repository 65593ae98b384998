"""Starts for the null fit of one tested row, from the cheap model in `landscape`."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, Indices, Mask
from .centring import SeparableCentring
from .landscape import Profiles, Pull, SharedPath, balance
from .null_problem import NullProblem

# Beyond this many members, all tests share one path for the centre.
SHARED_PATH_MEMBERS = 200
# Where the centre is tried, as shares of the way to the tested taxon.
FRACTIONS = np.array([0.3, 1, 3, 6, 10, 16, 23, 30, 40, 50, 60, 70, 80, 90, 98]) / 100
# The greatest value of |psi''|, times gamma.
MAX_BEND = 0.86
_LOG_STEPS = np.linspace(-14, 0, 700)


class Start(NamedTuple):
    """A tested row (J,) near the null, with its multiplier and predicted loss."""

    cost: float
    row: Array
    multiplier: float


class RowSearch:
    """Starts for one tested row, from the cheap model in `landscape`."""

    def __init__(self, problem: NullProblem, row: int, centring: SeparableCentring) -> None:
        self.centring, self.gamma = centring, centring.gamma
        self.estimate = problem.origin.B[row - problem.q]
        self.members = np.arange(len(self.estimate))[centring.members]
        self._weights = np.zeros_like(self.estimate)
        self._weights[centring.members] = 1
        self.curved = bool(np.isfinite(self.gamma)) and len(self.members) > 1
        self.profiles = Profiles.of(problem, row)
        self.centre = centring.centre(self.estimate)
        self.path = None
        if self.curved and len(self.members) > SHARED_PATH_MEMBERS:
            self.path = SharedPath(self.profiles.subset(centring.members), self.gamma)

    def starts(self, taxon: int, value: float) -> list[Start]:
        """List the starts, most promising first."""
        free = self._weights.copy()
        free[taxon] = 0
        own = float(self.centring.psi(np.array([value]))[0][0] * self._weights[taxon])
        others = self.members[self.members != taxon]
        ones = np.ones(len(others))
        centre = self.centre - self.centring.root(self.estimate[others] - self.centre, ones, own)
        target = self.estimate[taxon] - value
        plain = self._plain_start(taxon, free, centre, target)
        # The cheap check: a force this weak leaves every member's problem convex by a wide margin.
        if not self.curved or not self._doubtful(plain.multiplier, free, 0.1).any():
            return [plain]
        if self.path is None:
            found = self._scan(taxon, value, others, centre, own)
        else:
            found = [self._from_path(self.path, taxon, value, free, centre)]
        return [*found, plain._replace(cost=np.inf)]

    def _doubtful(self, multiplier: float, free: Array, share: float) -> Mask:
        """Find the members on which the force bends more than ``share`` of their own curvature."""
        return abs(multiplier) * MAX_BEND / (self.gamma * share) * free > self.profiles.stiffness

    def _plain_start(self, taxon: int, free: Array, centre: float, target: float) -> Start:
        """Solve the problem with quadratic prices and a linearised centre."""
        stiffness = self.profiles.stiffness
        weights = self.centring.psi(self.estimate - centre)[1] * free
        total = weights.sum()
        weights /= total
        weights[taxon] = -1
        give = weights / stiffness
        force = float((target - centre) / (weights @ give))
        return Start(force * (target - centre) / 2, self.estimate + force * give, -force / total)

    def _scan(
        self, taxon: int, value: float, others: Indices, centre: float, own: float
    ) -> list[Start]:
        """Try centres on the way to the taxon, and keep one start for each set of crossers."""
        target = self.estimate[taxon] - value
        sign = 1.0 if target > centre else -1.0
        own *= sign / self.gamma
        centres = centre + (target - centre) * FRACTIONS
        pull = Pull(self.profiles.subset(others), self.gamma, centres[:, None], sign)
        own_cost = self.profiles.subset(taxon).cost(centres - target)
        found = []
        for force in pull.bracket(own):
            x = pull.positions(force)
            rows = np.tile(self.estimate, (len(x), 1))
            rows[:, others], rows[:, taxon] = pull.coefficients(x), centres + value
            crossed = (x > -0.5) & (pull.rest < -1)
            for k, cost in enumerate(pull.least_cost(force, x, own) + own_cost):
                found.append(
                    (Start(float(cost), rows[k], -sign * force[k, 0]), crossed[k].tobytes())
                )
        distinct: dict[bytes, Start] = {}
        for start, pattern in sorted(found, key=lambda item: item[0].cost):
            distinct.setdefault(pattern, start)
        return list(distinct.values())

    def _from_path(
        self, path: SharedPath, taxon: int, value: float, free: Array, centre: float
    ) -> Start:
        """Put the centre where the shared path and the taxon's own price cost least in all."""
        target, tested = self.estimate[taxon] - value, self.profiles.subset(taxon)
        sign, distance = (1.0 if target > centre else -1.0), max(abs(target - centre), 1e-12)
        nodes = np.log(path.nodes(sign, distance, float(tested.cost(np.array(distance * -sign)))))
        # Nearer than the first node, the force is linear and the cost quadratic.
        nodes = np.vstack([nodes[0] - 40 * np.array([1, 1, 2]), nodes])
        grid = min(np.log(distance), nodes[-1, 0]) + _LOG_STEPS
        total = np.exp(np.interp(grid, nodes[:, 0], nodes[:, 2]))
        total += tested.cost(sign * (np.exp(grid) - distance))
        best = np.argmin(total)
        centre += sign * np.exp(grid[best])
        force = float(np.exp(np.interp(grid[best], nodes[:, 0], nodes[:, 1])))
        give = sign * force * free / self.profiles.stiffness
        row = self.estimate + give * self.centring.psi(self.estimate - centre)[1]
        soft = np.flatnonzero(self._doubtful(force, free, 0.1))
        pull = Pull(self.profiles.subset(soft), self.gamma, np.array([[centre]]), sign)
        row[soft], row[taxon] = pull.coefficients(pull.positions(force))[0], centre + value
        return Start(float(total[best]), row, -sign * force)

    def exchanges(self, taxon: int, value: float, held: Start) -> list[Start]:
        """List the moves of one member to its other basin, with their predicted change in loss."""
        _, row, multiplier = held
        if not self.curved or not self._doubtful(multiplier, self._weights, 0.3).any():
            return []
        others = self.members[self.members != taxon]
        members, force = self.profiles.subset(others), abs(multiplier)
        sign, centre = -np.sign(multiplier), row[taxon] - value
        pull = Pull(members, self.gamma, np.array([[centre]]), sign)
        x = sign / self.gamma * (row[others] - centre)
        near, far = pull.basins(force)
        other = np.where(np.abs(x - near) < np.abs(x - far), far, near)
        gain = balance(other) - balance(x)
        change = (pull.cost(other) - pull.cost(x) - force * self.gamma * gain)[0]
        moves = []
        for m in sorted(np.flatnonzero(np.abs(gain[0]) > 0.2), key=lambda m: change[m])[:3]:
            moved = row.copy()
            moved[others[m]] = pull.coefficients(other)[0, m]
            moves.append(Start(change[m], moved, multiplier))
        return moves
