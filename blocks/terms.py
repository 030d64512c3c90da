"""The matrices of a linear block, and the names of its variables besides its ports."""

from collections.abc import Mapping
from typing import TypeAlias

from dpblocks.theory.linalg.operators import Operator

STATE, NOISE, KNOWN = "state", "noise", "known"
INITIAL = -1  # the step whose draws make the initial state

# One step of a linear block. terms[target, source] is the matrix from an input port, STATE, NOISE or KNOWN
# to an output port or the next STATE. A missing term is zero.
Terms: TypeAlias = Mapping[tuple[str, str], Operator]
