"""Holds a design fixed, so that every day of a release, and every worker of a study, uses the very same one.

A solver need not find the same D twice, and a later version of dpblocks may find that less noise is enough.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dpblocks.blocks.block import Block, Site
from dpblocks.blocks.channels import Channels, Segment
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_wiring
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.aggregator.memory import pinned_blocks
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.runner.engine.subprogram import sigma_of
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE


class NamedRows(Aggregator):
    """A pinned D whose first rows are named groups, and whose others are the agents' individual channels."""

    names: tuple[str, ...]

    def written_rows(self, site: Site) -> SignalMatrix:
        matrix, count = super().written_rows(site), len(self.names)
        rows = Segment(np.array([count]), names=self.names), Segment(np.array([matrix.rows.width - count]))
        return SignalMatrix(matrix.steps, Channels(rows))


def _with_group_names(pinned: Block, written: Block) -> Block:
    if not (isinstance(pinned, Aggregator) and isinstance(written, Aggregator)):
        return pinned
    groups = written.D.get("groups") if isinstance(written.D, Mapping) and written.individual != 1 else None
    return NamedRows(D=pinned.D, names=tuple(map(str, groups))) if groups else pinned


def pinned_plan(diagram: Diagram, matrices: Mapping[str, Array], sigmas: Mapping[str, Array]) -> Plan:
    """The plan with these `Plan.designed_matrices`, and this noise in the mechanisms that are named.

    The guarantee is derived afresh, so noise that is too small for the budget is refused.
    """
    written = diagram.wiring.blocks
    pinned = {
        name: _with_group_names(block, written[name]) for name, block in pinned_blocks(matrices).items()
    }
    wiring = replace(diagram.wiring, blocks={**written, **pinned})
    plan = compile_wiring(diagram, wiring, Options()).finished()
    if all(are_same(sigma, sigma_of(plan.program.parts[name])) for name, sigma in sigmas.items()):
        return plan
    fixed = {}
    for name, sigma in sigmas.items():
        if np.ptp(sigma) == 0:
            fixed[name] = GaussianMechanism(sigma=float(sigma[0]))
        elif diagram.privacy:  # it reads y itself, and each agent's noise is in proportion to its rho
            rho = plan.populations[wiring.feeding(name)[0].block].rho[0]
            fixed[name] = GaussianMechanism(share=float(diagram.privacy.multiplier * rho / sigma[0]) ** 2)
    return compile_wiring(diagram, replace(wiring, blocks={**wiring.blocks, **fixed}), Options()).finished()


def are_same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=SAME_VALUE, atol=0)
