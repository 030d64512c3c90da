"""The estimate without privacy, against which a run on recorded data is scored, and the exact mean of that score."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpblocks.blocks.block import NOISE, STATE, Block
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.static import Concat
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_wiring
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.intervals import input_filters
from dpblocks.runner.records.record_stepper import respond
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.split import BlockGroup, Split
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.theory.arrays import Array, product, transposed

MOST_WORK_FOR_MEAN = 1e11  # multiplications


def without_privacy(plan: Plan) -> Plan:
    """The baseline: mechanisms, and filters that only remove their noise, become wires, and estimators read y."""
    wiring, flow = plan.wiring, plan.privacy_flow
    blocks: dict[str, Block] = dict(wiring.blocks)
    scopes, drivers = dict(wiring.scopes), dict(wiring.drivers)
    bypassed = {*flow.mechanisms, *input_filters(plan)}
    for target, source in wiring.drivers.items():
        while source.block in bypassed:
            source = wiring.drivers[Port(source.block, "in")]
        drivers[target] = source
    for name, block in wiring.of_type(Estimator).items():
        if not block.own_model:
            agents, joined = observed_agents(wiring, name), f"{name}/y"  # no user's name has a slash
            blocks[joined], scopes[joined] = Concat(count=len(agents)), scopes[name]
            drivers |= {
                Port(joined, port): Port(one, "y")
                for port, one in zip(blocks[joined].inputs, agents, strict=True)
            }
            drivers[Port(name, "in")] = Port(joined, "out")
            drivers.pop(Port(name, "received"), None)
    needed = [*flow.published, *(Port(name, "y") for name in plan.rosters)]
    used, _ = replace(wiring, blocks=blocks, drivers=drivers).upstream(needed, lambda _: False)
    bare = replace(
        wiring,
        blocks={name: blocks[name] for name in sorted(used)},
        drivers={target: source for target, source in drivers.items() if target.block in used},
        scopes=scopes,
    )
    return compile_wiring(replace(plan.diagram, private=False), bare, Options())


def scored_outputs(plan: Plan, baseline: Plan) -> list[Port]:
    """The Publish blocks whose error enters the MSE; under another metric, all that the baseline also has."""
    published = plan.privacy_flow.published
    alike = [port for port in published if plan.program.width(port) == baseline.program.width(port)]
    counted = plan.program.residual.ports if plan.metric == "mse" and plan.program.residual else ()
    return [port for port in alike if port in counted] or alike


def predicted_score(plan: Plan, baseline: Plan) -> float | None:
    """The mean square distance between a plan and its baseline, if the agents followed the model.

    The baseline is the conditional mean, so its error is orthogonal to that distance, and the two MSEs subtract.
    """
    if plan.metric != "mse" or plan.predicted is None or baseline.predicted is None:
        return None
    return max(plan.predicted - baseline.predicted, 0.0) if baseline.publishes_conditional_mean else None


def is_random(program: Program) -> bool:
    return any(part.widths[NOISE] or part.initial_draws for part in program.parts.values())


class NoiseVariance:
    """The total variance of a linear program's outputs over its own noise, by the Lyapunov recursion.

    With next state = A x + B noise and outputs = C x + D noise, the state's covariance follows
    S' = A S A' + B B', and the variance is Tr(C S C' + D D').
    """

    def __init__(self, split: Split, outputs: Sequence[Port]) -> None:
        self._program, self._outputs = split.program, outputs
        names = [name for name in split.program.parts if name not in split.owners]
        self._group = BlockGroup.of(split.program, names, names, ())

    @staticmethod
    def suits(schedule: Schedule, steps: int) -> bool:
        parts = schedule.split.program.parts
        size = sum(part.widths[STATE] + part.widths[NOISE] for part in parts.values())
        is_linear = all(part.is_linear or name in schedule.gains.filters for name, part in parts.items())
        return (
            is_linear
            and not any(part.initial_draws for part in parts.values())
            and steps * size**3 <= MOST_WORK_FOR_MEAN
        )

    def over(self, block: TimeBlock, first: Array | None) -> tuple[Array, Array]:
        """The variance at each step of a time block, and S after it. `first` is S before it, or None at step 0."""
        group, steps = self._group, len(block.steps)
        draws = {name: self._program.parts[name].widths[NOISE] for name in group.blocks}
        size = group.size + sum(draws.values())
        units, start = np.broadcast_to(np.eye(size), (steps, size, size)), group.size
        values = {port: units[..., at] for port, at in group.states.items()}
        for name, width in draws.items():
            values[Port(name, NOISE)] = units[..., start : (start := start + width)]
            if name in block.inflation:
                values[Port(name, NOISE)] = values[Port(name, NOISE)] * block.inflation[name][:, None, None]
        # Each row of these is the response to one unit state or draw.
        A, B = np.split(respond(self._program, block, group, values, size), [group.size], axis=1)
        responses = [
            np.broadcast_to(values[port], (steps, size, self._program.width(port))) for port in self._outputs
        ]
        C, D = np.split(np.concatenate(responses, axis=2), [group.size], axis=1)
        first = np.zeros((group.size, group.size)) if first is None else first
        covariances = np.concatenate([first[None], product(transposed(B), B)])
        for covariance, transition, following in zip(covariances, A, covariances[1:], strict=False):
            following += transition.T.dot(covariance).dot(transition)
        variances: Array = np.einsum("tij,tij->t", C, covariances[:-1] @ C) + np.einsum("tij,tij->t", D, D)
        return variances, covariances[-1]
