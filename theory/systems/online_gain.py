"""Chooses a divisor c(t) for the output of a time-varying system, from its past alone, to keep its gain below 1.

Each class follows a batch of independent systems, once for each input channel; the inputs of that recursion are all
the channels of the same agent. X is a square-root factor of the states that earlier inputs can have left, scaled by
the room that is left for their output. With F = [C X, D] and T = [A X, B], the gain stays below 1 exactly if

    c^2 > the largest eigenvalue of F'F,        next X X' = T (I - F'F / c^2)^-1 T'.

That is the bounded-real Riccati recursion, run forward. Any such c is safe. The one that is asked for leaves as much
room for later steps as the designed system needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array, Mask, narrowed, transposed
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SAME_VALUE

LEAST_ROOM = SAME_VALUE  # the share of c^2 that is always left, so that the recursion stays finite
WINDOW = 32  # the latest impulses, which are followed one by one
SURPLUS = 0.5  # of a rise in c^2, added to it: with no room to spare, an old impulse would keep c raised
LONGEST_TAIL = 4096  # steps of the designed response for which room is kept


class GramStep(NamedTuple):
    """[C D]'[C D] and [A B] at one step, with axes (system, row, column)."""

    gram: Array
    update: Array


class _Form:
    """F'F and T, for the states and inputs in the columns of `spanned`, whose first axis is the system's."""

    def __init__(self, step: GramStep, spanned: Array) -> None:
        lead = (slice(None), *[None] * (spanned.ndim - 3))
        self.squares = transposed(spanned) @ step.gram[lead] @ spanned
        self.update = step.update[lead] @ spanned
        self._values, self._vectors = _eigen(self.squares)
        self.largest = self._values[..., -1]

    def next_factor(self, variance: float | Array) -> Array:
        room = np.maximum(1 - self._values / variance, LEAST_ROOM**2)
        factor: Array = self.update @ self._vectors / np.sqrt(room)[..., None, :]
        return factor


class EnergyGain:
    """For inputs of 2-norm at most 1. `memory` holds X as the system ran, and X for the designed system.

    `inputs` has axes (system, recursion, channel, column), and spans each recursion's inputs at their full size.
    """

    def __init__(self, inputs: Array, designed: Sequence[GramStep]) -> None:
        self._inputs, self._designed = inputs, designed
        n = designed[0].update.shape[1]
        self.memory = [np.zeros((*inputs.shape[:2], n, n))] * 2

    def needs(self, t: int, step: GramStep, present: Mask, missed: Array) -> float:
        """The c^2 to use at step t. `present` marks the measured channels, and `missed` counts each one's gap."""
        designed, systems = self._designed[t % len(self._designed)], len(self._inputs)
        # As one stack of twice as many systems, which halves the calls.
        inputs = np.concatenate([self._inputs * present[:, None, :, None], self._inputs])
        both = GramStep(
            np.concatenate([step.gram, designed.gram]), np.concatenate([step.update, designed.update])
        )
        self._form = _Form(both, _diagonal(np.concatenate(self.memory), inputs))
        real, usual = self._form.largest[:systems], self._form.largest[systems:]
        level = np.minimum(np.where(usual > LEAST_ROOM, usual, 0.5), 1 - LEAST_ROOM)
        # Leaving more room as a gap goes on keeps the noise from growing exponentially.
        return float((real * (1 / level + missed)).max())

    def advance(self, variance: float) -> None:
        """Finish the step with this c^2."""
        systems = len(self._inputs)
        factor = self._form.next_factor(np.array([variance, 1.0]).repeat(systems)[:, None, None])
        factor = narrowed(factor)[..., : factor.shape[-2]]
        self.memory = [factor[:systems], factor[systems:]]

    def cover(self, radius: float) -> None:
        """Suppose that earlier inputs can have left any state of this length."""
        self.memory = [
            radius * np.eye(self.memory[0].shape[-1]) + np.zeros_like(self.memory[0]),
            self.memory[1],
        ]


class ImpulseGain:
    """For inputs whose 2-norms sum over time to at most 1, of which one impulse is the worst.

    Each impulse has an X of its own. `memory` holds those of the latest impulses, and one that covers all the others.
    """

    def __init__(self, inputs: Array, designed: Sequence[GramStep], steps: int | None) -> None:
        self._inputs, self._tails = inputs, _tails(designed, steps)
        n = designed[0].update.shape[1]
        self.memory = [
            np.zeros((*inputs.shape[:2], *shape)) for shape in [(WINDOW, n, inputs.shape[-1]), (n, n)]
        ]

    def needs(self, t: int, step: GramStep, present: Mask, missed: Array) -> float:
        """As for `EnergyGain`. Room is kept for the energy that the designed system would still put out."""
        latest, older = self.memory
        n, tail = older.shape[-1], self._tails[t % len(self._tails)]
        spanned = np.zeros((*latest.shape[:2], WINDOW + 1, len(step.gram[0]), latest.shape[-1]))
        spanned[:, :, 0, n:], spanned[:, :, 1:, :n] = self._inputs * present[:, None, :, None], latest
        self._forms = [_Form(step, spanned)]
        if n:
            self._forms.append(_Form(step, _diagonal(older, self._inputs[..., :0])[:, :, None]))
        now = (1 + LEAST_ROOM + missed + ~present)[:, :, None, None, None]
        totals = (
            now * form.squares + transposed(form.update) @ tail[:, None, None] @ form.update
            for form in self._forms
        )
        least = float(np.max([_eigen(total)[0].max() for total in totals]))
        return least + SURPLUS * (least - 1)

    def advance(self, variance: float) -> None:
        if len(self._forms) > 1:
            latest, older = (form.next_factor(variance) for form in self._forms)
            self.memory = [latest[:, :, :-1], _covering(older[:, :, 0], latest[:, :, -1])]

    def cover(self, radius: float) -> None:
        """As for `EnergyGain`."""
        latest, older = (np.zeros_like(one) for one in self.memory)
        self.memory = [latest, older + radius * np.eye(older.shape[-1])]


def _tails(designed: Sequence[GramStep], steps: int | None) -> list[Array]:
    """For each step, the observability Gramian of the steps after it."""
    n, period = designed[0].update.shape[1], len(designed)
    tails = [np.zeros((len(designed[0].gram), n, n))]
    for t in reversed(range(1, steps or period * (LONGEST_TAIL // period + 2))):
        gram, update = designed[t % period]
        tails.append(gram[:, :n, :n] + transposed(update[..., :n]) @ tails[-1] @ update[..., :n])
        if steps is None and len(tails) > period:
            earlier = tails.pop(0)
            if t % period == 1 % period and np.allclose(
                earlier, tails[-1], rtol=FACTORIZATION_ROUNDING, atol=0
            ):
                break
    return tails[::-1]


def _covering(first: Array, second: Array) -> Array:
    """A small Y with Y Y' at least X X' for both factors X: in a basis that makes both diagonal, the larger entries."""
    both = np.concatenate([first, second], axis=-1)
    if not np.isfinite(both).all():
        return np.full(first.shape, np.inf)
    U, sizes, Vt = np.linalg.svd(both, full_matrices=False)
    own = Vt[..., : first.shape[-1]]
    shares, vectors = np.linalg.eigh(own @ transposed(own))
    factor: Array = (
        (U * sizes[..., None, :]) @ vectors * np.sqrt(np.maximum(shares, 1 - shares))[..., None, :]
    )
    return factor


def _diagonal(states: Array, inputs: Array) -> Array:
    """Two stacks of matrices, down the diagonal."""
    n = states.shape[-1]
    both = np.zeros((*states.shape[:-2], n + inputs.shape[-2], n + inputs.shape[-1]))
    both[..., :n, :n], both[..., n:, n:] = states, inputs
    return both


def _eigen(stack: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, all inf if an entry is not finite, and the eigenvectors."""
    if not np.isfinite(stack).all():
        return np.full(stack.shape[:-1], np.inf), np.zeros_like(stack)
    return (stack[..., 0], np.ones_like(stack)) if stack.shape[-1] == 1 else np.linalg.eigh(stack)
