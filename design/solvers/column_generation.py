"""The solver for agents that are unstable, slow, or share a disturbance: it designs the filter's responses, not D.

The filter is h D y, so its response to agent i is w_i = h d_i, and the privacy noise adds |h|^2 to the error.
With Z = h h', the sensitivity constraint |d_i| <= 1 becomes w_i w_i' <= Z, and the noise adds Tr(Z). That
problem is convex, and couples the agents only through Z (`interior_point.py`). Any solution gives D = Z^-1/2 w.

The responses lie in a Kautz basis, which is enlarged until the gap is proven (`gradients/responses.py`). Z has
low rank, so it is sought in a small subspace, to which column generation adds the directions that the dual
constraint shows to be missing. The relaxed costs give the lower bound, and the restricted ones give D.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, filter_poles, growing_bases
from dpblocks.design.gradients.responses import Drive, Responses, drive_of, responses, shared_error
from dpblocks.design.problem.block_diagonal import spectral
from dpblocks.design.problem.scaling import ScaledProblem, all_poles
from dpblocks.design.solvers.direct import Incumbent
from dpblocks.design.solvers.dual_bound import BOUND_ROUNDING
from dpblocks.design.solvers.interior_point import Point, saddle_point
from dpblocks.design.solvers.rank_reduction import Cut
from dpblocks.theory.arrays import Array, transposed, triangular_factor
from dpblocks.theory.linalg.detectability import Complex
from dpblocks.theory.tolerances import SURELY_STABLE

SIZES = (8, 16, 32, 60, 96, 144, 200)  # of the bases that are tried in turn
MOST_ENTRIES = 4.2e7  # in the agents' matrices for one basis, of which a few copies are held
COSTLY = 5e8  # the agents times the cube of those matrices' size, from which a looser gap will do
MOST_ROWS_OF_L = 8
WIDEST = 40  # the most directions that the subspace keeps from one round to the next
MOST_ROUNDS = 14  # in one basis
PATIENCE = 3  # rounds in which what is unproven must fall by a fifth
AIM = 0.9  # of the gap, which leaves room to cut rows
NOISES = 4.0 ** np.arange(-1, 9)  # that an agent may meet, in units of its share of a sum's privacy noise
FINEST = 1e-8  # the least gap that rounding lets this solver prove
# The share of the shared error's tail that may be missed, and the functions to catch it.
TAIL, MOST_TAIL = 1e-3, 40
SAMPLE = 200  # agents of a group whose filters suggest the poles


class Candidate(NamedTuple):
    """A solution of the restricted problem in a subspace."""

    costs: Responses
    subspace: Array
    point: Point


def applies(scaled: ScaledProblem) -> bool:
    """Whether this is a steady state, of agents that share at most a few disturbances, and small enough."""
    count, rows, channels = len(scaled.blocks), scaled.weights.shape[1], scaled.blocks.largest
    return (
        scaled.horizon is None
        and np.count_nonzero(scaled.population.measurements) == count > 1
        and drive_of(scaled) is not None
        and rows <= MOST_ROWS_OF_L
        and count * (channels * max(SIZES[0], min(_width(rows), rows * SIZES[0]))) ** 2 <= MOST_ENTRIES
    )


class ColumnGeneration:
    """One solve, which improves `incumbent`. It seeks `gap`, and settles for `loose` once a basis is costly."""

    def __init__(self, scaled: ScaledProblem, incumbent: Incumbent, gap: float, loose: float) -> None:
        self.scaled, self.incumbent, self.gap, self._loose = scaled, incumbent, gap, loose
        self.best: Candidate | None = None
        count, channels = len(scaled.blocks), scaled.blocks.largest
        self._rows = scaled.weights.shape[1]
        self._widest = min(WIDEST, int(np.sqrt(MOST_ENTRIES / count) / channels) // 2)
        self._spent = 0  # on solves in subspaces, counted as COSTLY is
        self._kept = np.zeros((0, 0))  # the directions that the last solution uses
        self._g, self._Y = np.zeros((count, 0, channels)), np.tile(np.eye(channels), (count, 1, 1))

    def run(self) -> None:
        """Enlarge the basis until the gap is proven, with room to spare where that is cheap."""
        count, _, channels = self._g.shape
        for basis, is_last in _bases(self.scaled):
            cost = count * (max(len(basis), 2 * _width(self._rows)) * channels) ** 3
            if (
                max(cost, 4 * self._spent) > COSTLY
                and self.incumbent.gap > AIM * self.gap
                and self.best is not None
            ):
                self.gap = self._loose
            aim = max(self.gap * (AIM if cost > COSTLY / 20 else 0.5), FINEST)
            if self.incumbent.gap <= aim:
                return
            self._solve_in(basis, aim, is_last)

    def whole(self) -> Cut:
        """The best D that was found, with all its rows."""
        assert self.best is not None
        return self._cut(self.best.point)

    def with_rows(self, rows: int) -> Cut:
        """The best D on the leading directions of the best responses."""
        assert self.best is not None
        costs, subspace, point = self.best
        return self._cut(self._solve(costs, subspace @ _directions(point.w, point.Y)[1][:, :rows]))

    def fewest_rows(self, allowed: float) -> Cut:
        """The D of fewest rows whose metric is at most `allowed`, by bisection."""
        best, too_few = self.whole(), 0
        while len(best.D) - too_few > 1:
            rows = min(2 * too_few + 1, (too_few + len(best.D)) // 2)
            cut = self.with_rows(rows)
            best, too_few = (cut, too_few) if cut.value <= allowed else (best, rows)
        return best

    def _solve_in(self, basis: Basis, aim: float, is_last: bool) -> None:
        drive = drive_of(self.scaled)
        assert drive is not None
        shared = [
            shared_error(self.scaled, drive, own, len(basis))
            for own in (basis, _longer(self.scaled, drive, basis))
        ]
        relaxed, restricted = responses(self.scaled, basis, shared, self._tick)
        # The bases are nested, so the last prices and the last subspace are a good start.
        self._g, incumbent, bound = self._extended(self._g, basis), self.incumbent, 0.0
        fresh = _directions(relaxed.centers - relaxed.yielded(self._g), self._Y)[1]
        known = self._extended(self._kept[None], basis)[0]
        subspace = np.linalg.qr(np.hstack([fresh[:, : min(_width(self._rows), self._widest)], known]))[0]
        history = [np.inf] * PATIENCE
        for turn in range(MOST_ROUNDS):
            point = self._solve(relaxed, subspace)
            w = subspace @ point.w
            width = min(_rank(point, self.gap) + 6, self._widest)
            self._kept = subspace @ _directions(point.w, point.Y)[1][:, :width]
            own, error = relaxed.prices(w), relaxed.shared.at(w)
            g = own + relaxed.shared.prices(error)
            loads, directions = _directions(g, point.inverse_Y)
            # Two ways to make g feasible: raise Y, or shrink g along the directions that exceed their limit.
            excess = directions * (1 - 1 / np.maximum(loads, 1)) @ (directions.T @ g)
            for prices, load in ((own, loads[0]), (own - excess, min(loads[0], 1))):
                if (found := _dual_bound(relaxed, prices, error, load**2 * point.Y)) > bound:
                    bound, self._g, self._Y = found, own, point.Y
            incumbent.bound = max(incumbent.bound, bound)
            # `point.upper` is above any bound that this basis can prove.
            unproven, needed = point.upper - bound, aim * point.upper
            history.append(unproven)
            is_stalled = unproven > 0.8 * history[-1 - PATIENCE]
            is_done = (
                is_stalled
                or unproven < 0.1 * needed
                or turn == MOST_ROUNDS - 1
                or len(subspace) == subspace.shape[1]
            )
            if is_done or unproven < max(needed, incumbent.value - point.upper):
                self._offer(restricted, own, point.Y, _rank(point, self.gap) + 4)
                basis_error = incumbent.value - point.upper
                if is_done or incumbent.gap <= aim or (basis_error > max(needed, unproven) and not is_last):
                    return
            subspace = _enlarged(self._kept, relaxed, g, point.Y, directions[:, loads > 0.9])

    def _extended(self, w: Array, basis: Basis) -> Array:
        """Coefficients in an earlier basis, with zeros for the further functions of this one."""
        count, size, columns = w.shape
        by_row = w.reshape(count, self._rows, size // self._rows, columns)
        longer = np.pad(by_row, ((0, 0), (0, 0), (0, len(basis) - by_row.shape[2]), (0, 0)))
        return longer.reshape(count, self._rows * len(basis), columns)

    def _offer(self, restricted: Responses, g: Array, Y: Array, width: int) -> None:
        directions = _directions(restricted.centers - restricted.yielded(g), Y)[1]
        subspace = directions[:, : min(width, self._widest)]
        point = self._solve(restricted, subspace)
        if self.best is None or point.upper < self.best.point.upper:
            self.best = Candidate(restricted, subspace, point)
            self.incumbent.offer(*self._cut(point))
        self._tick()

    def _solve(self, costs: Responses, subspace: Array) -> Point:
        count, _, channels = self._g.shape
        self._spent += count * (subspace.shape[1] * channels) ** 3
        return saddle_point(costs.on(subspace), 0.02 * max(self.gap, FINEST), self._tick)

    def _cut(self, point: Point) -> Cut:
        real = np.arange(point.D.shape[2]) < self.scaled.population.measurements[: len(point.D), None]
        return Cut(transposed(point.D)[real].T, point.upper)

    def _tick(self) -> None:
        self.incumbent.watch(self.incumbent)


def _width(rows: int) -> int:
    """How many directions the subspace starts with, for so many rows of L."""
    return 8 + 4 * rows


def _rank(point: Point, gap: float) -> int:
    """How many directions of Z matter at this gap."""
    return int((np.linalg.eigvalsh(point.Z) > 0.1 * gap * point.upper).sum())


def _bases(scaled: ScaledProblem) -> Iterator[tuple[Basis, bool]]:
    """Nested bases, each with whether it is the last. Slow poles, which only weak rows of D have, come late."""
    count, candidates, weights = len(scaled.blocks), [np.zeros(1)], [np.ones(1)]
    for group in (group for group in scaled.population.groups if group.C.size):
        sample = group.take(np.arange(0, len(group), -(-len(group) // SAMPLE)))
        for noise in NOISES:
            found = filter_poles(sample, noise / count)
            candidates.append(_inside(found))
            weights.append(np.full(len(found), max(noise, 1) ** -1.5))
    growing = (basis for basis, _ in growing_bases(np.concatenate(candidates), np.concatenate(weights)))
    most = int(np.sqrt(MOST_ENTRIES / count) / scaled.blocks.largest)
    sizes = sorted({min(size, most) for size in SIZES})
    for size in sizes:
        yield next(basis for basis in growing if len(basis) >= size), size == sizes[-1]


def _longer(scaled: ScaledProblem, drive: Drive, basis: Basis) -> Basis:
    """The basis and then functions for the tail of the shared error, which has the poles of the open loop."""
    if not drive.G.size:
        return basis
    shared = np.linalg.eigvals(drive.A[len(drive.A) - drive.A.shape[1] :])
    candidates = _inside(np.concatenate([shared, all_poles(scaled.population)]))
    growing = growing_bases(candidates, np.ones(len(candidates)), basis)
    return next(
        longer for longer, missed in growing if missed < TAIL or len(longer) >= len(basis) + MOST_TAIL
    )


def _inside(values: Complex) -> Complex:
    """Poles, with those on the unit circle moved just inside it."""
    return values * np.minimum(1, SURELY_STABLE / np.maximum(np.abs(values), 0.5))


def _directions(w: Array, weights: Array) -> tuple[Array, Array]:
    """The singular values and left singular vectors of all the w_i weights_i^1/2, side by side."""
    columns = transposed(w @ spectral(weights, np.sqrt)).reshape(-1, w.shape[1])
    _, values, vectors = np.linalg.svd(triangular_factor(columns), full_matrices=False)
    return values, vectors.T


def _dual_bound(relaxed: Responses, prices: Array, error: Array, Y: Array) -> float:
    """The dual function at feasible multipliers, all scaled by the best common factor."""
    earned = np.vdot(prices, relaxed.centers) + np.vdot(error, relaxed.shared.target)
    paid = np.vdot(prices, relaxed.yielded(prices)) + np.vdot(error, error) + np.einsum("ijj->", Y)
    return float(relaxed.least + earned**2 / paid) * (1 - BOUND_ROUNDING)


def _enlarged(kept: Array, relaxed: Responses, g: Array, Y: Array, binding: Array) -> Array:
    """The kept directions, with those in which the dual constraint binds, and the moves of w that relieve it."""
    missing = np.linalg.svd(binding - kept @ (kept.T @ binding), full_matrices=False)[0]
    missing = missing[:, : max(6, kept.shape[1] // 3)]
    moves = relaxed.yielded(missing @ (missing.T @ g))
    moves = _directions(moves - kept @ (kept.T @ moves), Y)[1][:, : max(4, kept.shape[1] // 4)]
    subspace: Array = np.linalg.qr(np.hstack([kept, missing, moves]))[0]
    return subspace
