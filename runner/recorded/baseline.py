"""What a replay is scored against: the same topology without privacy, and the exact mean of that score."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpblocks.blocks.block import NOISE, STATE, Block
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.library.static import Concat
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_wiring
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.program import Program
from dpblocks.graphs.passes.filter_model import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.engine.subprogram import holding
from dpblocks.runner.release.missing_data import Adapted
from dpblocks.theory.arrays import Array, triangular_factor

MOST_WORK = 1e11  # multiplications, for the exact mean


def without_privacy(plan: Plan, solving: Options) -> Plan:
    """Each mechanism becomes a wire, and each filter that takes its model from the wiring reads y itself."""
    wiring, flow = plan.wiring, plan.privacy_flow
    blocks: dict[str, Block] = dict(wiring.blocks)
    blocks |= {name: Aggregator(D=D) for name, D in plan.designed_matrices.items()}
    scopes, drivers = dict(wiring.scopes), dict(wiring.drivers)
    for target, source in wiring.drivers.items():
        while source.block in flow.mechanisms:
            source = wiring.drivers[Port(source.block, "in")]
        drivers[target] = source
    for name, block in wiring.of_type(KalmanFilter).items():
        if not block.own_model:
            agents, joined = observed_agents(wiring, name), f"{name}/y"  # no user's name has a slash
            blocks[joined], scopes[joined] = Concat(count=len(agents)), scopes[name]
            drivers |= {
                Port(joined, port): Port(one, "y")
                for port, one in zip(blocks[joined].inputs, agents, strict=True)
            }
            drivers[Port(name, "in")] = Port(joined, "out")
    needed = [*flow.published, *(Port(name, "y") for name in plan.rosters)]
    used, _ = replace(wiring, blocks=blocks, drivers=drivers).upstream(needed, lambda _: False)
    bare = replace(
        wiring,
        blocks={name: blocks[name] for name in sorted(used)},
        drivers={target: source for target, source in drivers.items() if target.block in used},
        scopes=scopes,
    )
    return compile_wiring(replace(plan.diagram, private=False), bare, solving)


def scored_outputs(plan: Plan, reference: Plan) -> list[Port]:
    """Those that the mse counts; under a cost, all that is published."""
    published = plan.privacy_flow.published
    alike = [port for port in published if plan.program.width(port) == reference.program.width(port)]
    counted = plan.program.residual.ports if plan.metric == "mse" and plan.program.residual else ()
    return [port for port in alike if port in counted] or alike


def predicted_score(plan: Plan, reference: Plan) -> float | None:
    """The mean square distance between the two, if the agents followed the model.

    The reference is the conditional mean, so its error is orthogonal to that distance, and the two mse subtract.
    """
    if (
        plan.metric != "mse"
        or plan.predicted is None
        or reference.predicted is None
        or not reference.publishes_conditional_mean
    ):
        return None
    return max(plan.predicted - reference.predicted, 0.0)


class Spread:
    """The exact mean and variance of a linear program's outputs, over its own noise, on a given record.

    Run 0 has no noise. Each other run departs from it by one column of a root of the states' covariance, or by
    one of the step's draws.
    """

    def __init__(self, program: Program, outputs: Sequence[Port]) -> None:
        self._outputs = outputs
        sizes = [part.widths[NOISE] for part in program.parts.values()]
        self._draws, self._firsts = (
            sum(sizes),
            dict(zip(program.parts, np.cumsum(sizes) - sizes, strict=True)),
        )
        self._stepper = Stepper(program, 1, self._unit_draws)
        self._ends = np.cumsum([part.widths[STATE] for part in program.parts.values()])[:-1]
        self._states = np.hstack(list(self._stepper.states.values()))

    @staticmethod
    def suits(program: Program, steps: int) -> bool:
        parts = program.parts.values()
        size = sum(part.widths[STATE] + part.widths[NOISE] for part in parts)
        return (
            all(part.is_linear and not part.initial_draws for part in parts) and steps * size**3 <= MOST_WORK
        )

    def step(self, now: Adapted) -> tuple[Array, float]:
        """The outputs' mean, and the sum of their variances."""
        stepper = self._stepper
        states = np.vstack([self._states, np.repeat(self._states[:1], self._draws, axis=0)])
        stepper.program, stepper.runs = now.program, len(states)
        stepper.states = dict(zip(stepper.states, np.split(states, self._ends, axis=1), strict=True))
        signals = stepper.step(holding(now.y))
        states = np.hstack(list(stepper.states.values()))
        self._states = np.vstack([states[0], states[0] + triangular_factor(states[1:] - states[0])])
        values = np.hstack([signals[port] for port in self._outputs])
        return values[0], float(((values[1:] - values[0]) ** 2).sum())

    def _unit_draws(self, name: str, t: int, width: int) -> Array:
        runs = self._stepper.runs
        return np.eye(runs, width, k=self._draws - runs - self._firsts[name])
