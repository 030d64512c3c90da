"""A design that was stored as plain arrays, fitted to its diagram again, so that nothing is solved twice.

A solver need not find the same D twice, and a later version may find that less noise is enough. A release must
keep the numbers that it began with. Nothing here vouches for them: the privacy check does.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.aggregator import LETTERS, Aggregator
from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator


def misfit(cause: str) -> InputError:
    cure = "Use the scenario and the settings that the design was made with."
    return InputError(f"the stored design does not fit this diagram: {cause}", cure=cure)


@dataclass(frozen=True)
class StoredDesign:
    """`matrices` are those of `Plan.designed_matrices`, and `sigmas` has the noise on each channel of mechanisms.

    `memory` has the blocks' states in a release under way. Their sizes tell which gains it began with.
    """

    matrices: Mapping[str, Array]
    sigmas: Mapping[str, Array]
    memory: Mapping[str, Array] | None

    def require_blocks(self, wiring: Wiring) -> None:
        """Refuse an array that no block of the diagram could have had, and one that is not finite."""
        designed = {name: block for name, block in wiring.of_type(Aggregator).items() if block.is_designed}
        with_memory = [name for name, block in designed.items() if block.memory and name in self.matrices]
        allowed = {*designed, *(f"{name}/{letter}" for name in with_memory for letter in "ABC")}
        for key in sorted(self.matrices.keys() - allowed):
            raise misfit(f"it has a matrix for '{key}', which is not designed here")
        for key in sorted(self.sigmas.keys() - wiring.of_type(GaussianMechanism).keys()):
            raise misfit(f"it has a sigma for '{key}', which is no GaussianMechanism here")
        for key, array in (*self.matrices.items(), *self.sigmas.items()):
            if not np.isfinite(array).all():
                raise misfit(f"its array for '{key}' is not finite")

    def sigma(self, name: str, inputs: Channels) -> Array:
        """A mechanism's noise on each folded channel."""
        sigma = np.asarray(self.sigmas[name])
        if sigma.shape != (inputs.width,) or (sigma < 0).any():
            raise misfit(f"it needs a sigma of 0 or more for each of {inputs.width:,} channel(s)")
        return inputs.fold_diagonal(sigma)

    def aggregator(
        self, name: str, block: Aggregator, inputs: Channels, written: Channels | None
    ) -> tuple[SignalMatrix, Terms]:
        """An aggregator's D and its terms of memory, on folded channels. `written` are the rows that the user gave."""
        D, width = np.asarray(self.matrices[name]), inputs.width
        if D.ndim != 2 or D.shape[1] != width or not len(D):
            raise misfit(f"its D has shape {D.shape}, and the input has {width:,} channel(s)")
        A, B, C = (self.matrices.get(f"{name}/{letter}") for letter in "ABC")

        # Individual channels are a diagonal below the other rows. Kept apart, they leave identical agents folded.
        shared, own = len(D) - width, D[-width:].diagonal()
        may_have_own = (
            shared == 0 if block.individual == 1 else shared > 0 and (block.individual or block.missing)
        )
        if (
            not may_have_own
            or np.count_nonzero(D[shared:]) > np.count_nonzero(own)
            or (C is not None and C[shared:].any())
        ):
            shared = len(D)
        if written and shared not in (0, written.width):
            raise misfit(f"its D has {shared:,} row(s) where the diagram has {written.width:,}")
        rows = (
            [(Operator.of(inputs.fold_columns(D[:shared])), written or Channels.of(shared))] if shared else []
        )
        if shared < len(D):
            rows.append((Operator.diagonal(inputs.fold_diagonal(own)), inputs))
        matrix = SignalMatrix(
            (Operator.vstack([M for M, _ in rows]),), Channels.joined(one for _, one in rows)
        )

        if A is None and B is None and C is None:
            return matrix, {}
        states = 0 if A is None else len(np.atleast_1d(A))
        needed = (states, states), (states, width), (len(D), states)
        if A is None or B is None or C is None or tuple(map(np.shape, (A, B, C))) != needed:
            raise misfit("the matrices A, B and C of its memory are not all there, or not of matching shapes")
        C = np.pad(C[:shared], ((0, matrix.rows.folded_width - shared), (0, 0)))
        memory = {"A": A, "B": inputs.fold_columns(B), "C": C}
        return matrix, {LETTERS[letter]: Operator.of(one) for letter, one in memory.items()}
