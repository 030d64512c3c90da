"""Live inputs: public values that are given at each step, in place of what a source block would emit.

A source's value reaches other blocks by wire, but also as the `known` signal of a filter or a regulator.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from dpblocks.base.errors import InputError, Place, quote
from dpblocks.blocks.library.sources import Source
from dpblocks.graphs.program.program import Program
from dpblocks.theory.arrays import Array


def source_widths(program: Program, names: Iterable[object], place: Place | None = None) -> dict[str, int]:
    """The channels of each of these blocks, which must be sources."""
    sources = {
        name: part.widths["out"]
        for name, part in program.parts.items()
        if isinstance(part.block, Source) and part.is_linear
    }
    for name in names:
        if name not in sources:
            raise InputError(
                f"{quote(name)} cannot be given live values: it is no Constant, Step, Sine or Table of this topology",
                cure=f"Choose from: {', '.join(sources)}." if sources else "Add a Constant, and wire it in.",
                place=place,
            )
    return {str(name): sources[str(name)] for name in names}


def known_signals(program: Program, steps: range, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The `known` signal of every block that has one, given some sources' values. All have axes (step, channel).

    Where a given value is NaN, the scenario's stands.
    """

    def signal(name: str) -> Array:
        known = program.parts[name].known
        assert known is not None
        if known.sources:
            return np.hstack([signal(source) for source in known.sources])
        own = known.values(np.asarray(steps))
        return np.where(np.isnan(inputs[name]), own, inputs[name]) if name in inputs else own

    return {name: signal(name) for name, part in program.parts.items() if part.known}
