"""The table's own value of what is published, M y, against which topologies are ranked; and the noisy sum's error.

M is found by following each published signal back to the measurements as if there were no noise, delay or
filtering. An estimate L x stands for M y if L = M C. A slope, a hidden state or a control has no such M.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.blocks.block import NOISE
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.budgets import strictness
from dpblocks.graphs.privacy.designed import Analysis
from dpblocks.graphs.program.interconnect import Form, combine
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import static_forms
from dpblocks.runner.records.split import measured
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.theory.arrays import Array, starts
from dpblocks.theory.linalg.components import gather
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING


@dataclass(frozen=True)
class Truth:
    """The published `outputs`, stacked, stand for the sum of the `matrices` times each Agent block's y."""

    outputs: Sequence[Port]
    matrices: Mapping[Port, Operator]

    @staticmethod
    def of(plan: Plan, outputs: Sequence[Port]) -> Truth | None:
        """The table's value of those outputs that have one; None if no output has."""
        forms = {port: form for port in outputs if (form := _in_measurements(plan, port, port))}
        if not forms:
            return None
        width = plan.program.width
        matrices = {
            y: Operator.vstack(
                [form.get(y) or Operator.zeros(width(port), width(y)) for port, form in forms.items()]
            )
            for y in sorted({y for form in forms.values() for y in form})
        }
        return Truth(list(forms), matrices)

    @property
    def digest(self) -> str:
        """Equal for topologies that share their truth: of M times fixed random vectors, to six digits."""
        digest = hashlib.sha256()
        for port, matrix in self.matrices.items():
            images = matrix.apply(np.random.default_rng(0).normal(size=(2, matrix.shape[1]))).ravel()
            digest.update(f"{port} {' '.join(f'{value + 0.0:.6g}' for value in images)};".encode())
        return digest.hexdigest()[:16]

    def values(self, block: TimeBlock, y: Array) -> Array:
        """M y over a time block of the record y, with axes (step, channel). A missing measurement counts as 0."""
        signals = measured(y[block.steps.start : block.steps.stop], block.reported)
        return np.asarray(sum(matrix.apply(signals[port][:, 0]) for port, matrix in self.matrices.items()))

    def noisy_sum_error(self, plan: Plan) -> float | None:
        """The mean square error of M y plus Gaussian noise, at the same mu: what a library such as OpenDP gives."""
        if not (plan.guarantee.private and plan.guarantee.mu > 0):
            return None
        squared_sensitivity, analysis = 0.0, Analysis(plan.folded)
        factors = strictness(analysis)  # for the groups whose own epsilon is below that of the others
        loosest = min(one.min() for one in factors.values())
        for port, matrix in self.matrices.items():
            agents, gram = plan.populations[port.block], matrix.T @ matrix
            rho = agents.rho * factors[port.block][analysis.classes[port.block].of_agent] / loosest
            for width in np.unique(agents.measurements):
                own = agents.measurements == width
                channels = starts(agents.measurements)[own, None] + np.arange(width)
                gains = np.linalg.eigvalsh(gather(gram, channels, channels))[:, -1]
                squared_sensitivity = max(squared_sensitivity, float((rho[own] ** 2 * gains).max()))
        mu = plan.guarantee.mu * plan.guarantee.version_share  # a noisy sum too would be measured twice
        return sum(map(plan.program.width, self.outputs)) * squared_sensitivity / mu**2


def _in_measurements(plan: Plan, output: Port, published: Port) -> Form | None:
    """What an output stands for, as constant matrices times the agents' y."""
    program = plan.program
    # The compiler has judged the blocks that do not say whether they follow their input, if it scores this signal.
    is_scored = plan.metric == "mse" and program.residual is not None and published in program.residual.ports
    wires = [
        name
        for name, part in program.parts.items()
        if not (part.block.is_static_gain or isinstance(part.block, Estimator) or name in plan.rosters)
        and part.block.inputs
        and part.widths.get(part.block.inputs[0]) == part.widths.get(str(part.block.default_output))
        and (part.block.follows_input or (part.block.follows_input is None and is_scored))
    ]
    forms = static_forms(program, [output], wires)
    if len(forms) != 1:
        return None
    parts: list[tuple[Operator, Form]] = []
    for port, matrix in forms[0].items():
        if port.name == "y" and port.block in plan.rosters:
            parts.append((matrix, {port: Operator.identity(matrix.shape[1])}))
        elif port.name != NOISE:
            if (form := _estimate_in_measurements(plan, port, matrix, published)) is None:
                return None
            parts.append((Operator.identity(matrix.shape[0]), form))
    return combine(parts)


def _estimate_in_measurements(plan: Plan, port: Port, L: Operator, published: Port) -> Form | None:
    block, wiring = plan.wiring.blocks[port.block], plan.wiring
    if not (isinstance(block, Estimator) and is_estimate(block, port.name)):
        return None
    if block.own_model:  # whose C gives the filter's input
        M = _through(L, block.own_model.roster(wiring.scopes[port.block]).population)
        measured = _in_measurements(plan, wiring.drivers[Port(port.block, "in")], published)
        return None if M is None or measured is None else combine([(M, measured)])
    agents = {name: plan.populations[name] for name in observed_agents(wiring, port.block)}
    if sum(one.states.sum() for one in agents.values()) != L.shape[1]:
        return None
    form, start = {}, 0
    for name, population in agents.items():
        own = L.columns(slice(start, start := start + int(population.states.sum())))
        if own.squared_norm():
            if (M := _through(own, population)) is None:
                return None
            form[Port(name, "y")] = M
    return form


def _through(L: Operator, agents: Population) -> Operator | None:
    """M with M C = L, if C is constant and there is one."""
    if any((group.C[0] != group.C).any() for group in agents.groups if len(group.C) > 1):
        return None
    M = L @ Operator.block_diagonal([np.linalg.pinv(group.C[0]) for group in agents.groups])
    misfit = (M @ agents.matrix("C") - L).squared_norm()
    return M if misfit <= FACTORIZATION_ROUNDING * L.squared_norm() else None
