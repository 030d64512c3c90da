"""Reads the weight N of a cost e'Qe + u'Ru + 2 e'Nu, and completes the square (see `Cross`)."""

from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.matrices import (
    Matrix,
    Scope,
    form_of,
    inside,
    over_horizon,
    read,
    require_shape,
)
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.program.interconnect import scaled_permutation_inverse
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.kalman.servo import Cross
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SAME_VALUE


def read_cross(
    value: Matrix, scope: Scope, errors: Channels, Q: SignalMatrix, R: Array, tracks: bool
) -> list[Cross]:
    """The cross term at each step. `Q` is a square-root factor of the weight on the `errors`."""
    inputs = R.shape[-1]
    if form_of(value) == "each":
        with inside("each"):
            agents = np.arange(sum(len(one.agent_widths) for one in errors.segments)) + 1
            each = read(value["each"], replace(scope, agents=agents), (1, inputs))
        N = np.broadcast_to(each, (len(each), len(agents), *each.shape[2:]))
        N = N.reshape(len(N), -1, N.shape[-1])
    else:
        N = read(value, scope, (errors.width, inputs), inputs)[:, 0]
    require_shape(N, errors.width, inputs, "it has a row for each row of Q, and a column for each input")
    N = transposed(errors.fold_columns(transposed(over_horizon(N, scope, last_unused=True))))
    steps = range(max(len(N), len(Q.steps), len(R)))
    return [_completed(N[t % len(N)], Q.at(t), R[t % len(R)], tracks) for t in steps]


def _completed(N: Array, F: Operator, R: Array, tracks: bool) -> Cross:
    """With Q = F'F and N = F'M, what is left of Q is F'(I - M R^-1 M')F, and the middle has a root of low rank."""
    inverse = scaled_permutation_inverse(F) or Operator.of(np.linalg.pinv(F.dense()))
    M = inverse.T.apply(N.T).T
    U, values, _ = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(R), M.T).T, full_matrices=False)
    is_weighed = np.linalg.norm(F.T.apply(M.T) - N.T) <= SAME_VALUE * np.linalg.norm(N)
    # An error that a control could cancel at no cost would not be driven to its reference.
    if not is_weighed or values[0] > 1 + (-SAME_VALUE if tracks else SAME_VALUE):
        what = (
            "be 0 while the tracking error is not"
            if is_weighed and values[0] <= 1 + SAME_VALUE
            else "be negative"
        )
        cure = "Make it smaller, or raise Q or R: [[Q, N], [N', R]] must be positive semidefinite."
        raise InputError(f"is so large, beside Q and R, that the cost could {what}", cure=cure)
    shrink = 1 - np.sqrt(np.maximum(1 - values**2, 0))
    return Cross(Operator.of(np.linalg.solve(R, N.T)), F - Operator.of(U * shrink) @ (Operator.of(U.T) @ F))
