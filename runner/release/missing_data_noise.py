"""The noise that keeps the guarantee when a filter before the noise adapts to missing measurements.

Which measurements are missing is public, so the map G from an agent's y to the mechanisms' inputs is known up
to each step. With G in units of the noise and of rho / mu, and the noise of step t raised by a factor c(t), the
guarantee holds exactly if diag(c)^2 - G G' is positive definite. Its pivots come from a recursion that runs
forward in time: with F = [C X, D] and T = [A X, B], where X is a root that starts at zero,

    c^2 > the largest eigenvalue of F'F,        next X X' = T (I - F'F / c^2)^-1 T'.

Any such c is safe. The one taken leaves as much room as the designed filter would have at the same step.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import NOISE, Terms
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present, sigma_of
from dpblocks.theory.arrays import Array, Indices, narrowed, transposed
from dpblocks.theory.linalg.components import Batch, components, gather
from dpblocks.theory.linalg.operators import Operator, System

MOST_WORK = 2e9  # multiplications a step, roughly
LEAST_ROOM = 1e-9


class NoiseInflation:
    """`memory` holds X for each batch as the blocks ran, then as designed, then how long each channel is missing."""

    def __init__(self, plan: Plan, filter_name: str) -> None:
        flow, program = plan.privacy_flow, plan.program
        self._program, self._filter = program, filter_name
        inputs = {name: program.wiring.drivers[Port(name, "in")] for name in flow.released}
        self._inputs = {name: source for name, source in inputs.items() if source in flow.raw}
        rosters = plan.rosters
        self._view = program.network.view(
            self._inputs.values(),
            lambda port: port.block in rosters and port in flow.raw,
            lambda port: port not in flow.raw,
        )
        for name in self._view.blocks:
            if not program.parts[name].is_linear:
                raise self._refusal(f"'{name}' is not linear")
        agents = [rosters[port.block].population for port in self._view.cuts]
        widths = np.concatenate([population.measurements for population in agents])
        mu = np.concatenate([plan.guarantee.agents[port.block] for port in self._view.cuts])
        rho = np.concatenate([population.rho for population in agents])
        self._owners = np.repeat(np.arange(len(widths)), widths)
        self._units = (rho / np.where(mu > 0, mu, plan.guarantee.mu or 1))[self._owners]
        self._designed = lru_cache(1)(lambda phase: self._system(phase, {}))
        self._states = self._designed(0).A.shape[0]
        kin = self._states + np.flatnonzero(np.diff(self._owners) == 0)[:, None] + np.arange(2)
        self._batches = self._components(map(self._designed, self._view.steps(program.horizon)), [kin])
        if sum(s.size * (x.shape[1] + s.shape[1]) ** 3 for x, s in self._batches) > MOST_WORK:
            raise self._refusal("too many agents share its states")
        self.catch_up(0)

    def catch_up(self, steps: int) -> None:
        """Follow the designed blocks through steps at which nothing was missing."""
        roots = [np.zeros((*s.shape, x.shape[1], x.shape[1])) for x, s in self._batches]
        for t in range(steps):
            forms = self._forms(self._designed(t % self._view.period), roots, self._units)
            roots = [form.next_root(1.0) for form in forms]
        self.memory = [*roots, *roots, np.zeros(len(self._owners))]

    def advance(
        self, t: int, present: Present, changed: Mapping[str, Terms]
    ) -> tuple[float, dict[str, Terms]]:
        """The factor by which to raise the noise at step t, and the mechanisms' terms with it."""
        system = self._system(t, changed)
        now = self._components([system], [np.hstack([x, s + self._states]) for x, s in self._batches])
        if [x.shape for x, _ in now] != [x.shape for x, _ in self._batches]:
            raise self._refusal("it would then couple agents that the design keeps apart")
        here = np.concatenate(
            [present.get(port.block, np.ones(self._program.width(port), bool)) for port in self._view.cuts]
        )
        *roots, absent = self.memory
        real = self._forms(system, roots[: len(self._batches)], self._units * here)
        designed = self._forms(
            self._designed(t % self._view.period), roots[len(self._batches) :], self._units
        )
        variance = 1.0
        for (_, channels), form, usual in zip(self._batches, real, designed, strict=True):
            level = np.minimum(np.where(usual.largest > LEAST_ROOM, usual.largest, 0.5), 1 - LEAST_ROOM)
            # Leaving more room as a gap goes on keeps the noise from growing exponentially.
            variance = float(np.max([variance, (form.largest * (1 / level + absent[channels])).max()]))
        if not np.isfinite(variance):
            raise self._refusal("its sensitivity has overflowed")
        roots = [form.next_root(variance) for form in real] + [form.next_root(1.0) for form in designed]
        self.memory = [*roots, np.where(here, 0, absent + 1)]
        factor = float(np.sqrt(variance))
        noises = {name: at_step(self._program.parts[name].terms or (), t) for name in self._inputs}
        return factor, {
            name: {**terms, ("out", NOISE): terms["out", NOISE] * factor} for name, terms in noises.items()
        }

    def _system(self, t: int, changed: Mapping[str, Terms]) -> System:
        designed = self._view.network
        network = replace(
            designed, terms=lambda name: [changed[name]] if name in changed else designed.terms(name)
        )
        targets = []
        for name, source in self._inputs.items():
            sigma = sigma_of(self._program.parts[name])
            if not sigma.all():
                raise self._refusal(f"'{name}' adds no noise")
            targets.append(({source: Operator.diagonal(1 / sigma)}, len(sigma)))
        return replace(self._view, network=network).at(t).system(targets, self._view.cuts)

    def _components(self, systems: Iterable[System], groups: Sequence[Indices]) -> list[Batch]:
        """Those that have inputs. Each row of a group lists states and channels that belong together anyway."""
        states, size = self._states, self._states + len(self._owners)
        links = [link for system in systems for link in ((system.A, 0, 0), (system.B, 0, states))]
        for nodes in groups:
            pairs = (nodes[:, :-1].ravel(), nodes[:, 1:].ravel())
            links.append((Operator.of(sparse.csr_array((np.ones(len(pairs[0])), pairs), (size, size))), 0, 0))
        return [batch for batch in components(states, len(self._owners), links) if batch.outputs.size]

    def _forms(self, system: System, roots: Sequence[Array], units: Array) -> list["_Form"]:
        output, update = Operator.hstack([system.C, system.D]), Operator.hstack([system.A, system.B])
        gram, forms = output.T @ output, []
        for (x, s), root in zip(self._batches, roots, strict=True):
            # There is one recursion for each channel, whose inputs are all the channels of the same agent.
            n, own = (
                x.shape[1],
                (self._owners[s][:, :, None] == self._owners[s][:, None, :]) * units[s][:, None, :],
            )
            both = np.hstack([x, s + self._states])
            scale = np.zeros((*s.shape, both.shape[1], both.shape[1]))
            scale[..., :n, :n], scale[..., n:, n:] = root, own[..., None] * np.eye(s.shape[1])
            squares = transposed(scale) @ gather(gram, both, both)[:, None] @ scale
            forms.append(_Form(squares, gather(update, x, both)[:, None] @ scale))
        return forms

    def _refusal(self, reason: str) -> PrivacyError:
        return PrivacyError(
            f"a measurement is missing, and '{self._filter}' stands before the noise: its sensitivity "
            f"would change, and cannot be bounded because {reason}",
            cure="Choose a topology with the GaussianMechanism before the filter.",
            place=self._program.wiring.place("blocks", self._filter),
        )


class _Form:
    """F'F, by its eigenvalues, and T."""

    def __init__(self, squares: Array, update: Array) -> None:
        self._values, vectors = np.linalg.eigh(np.nan_to_num(squares))
        self._update = update @ vectors
        self.largest = np.where(np.isfinite(squares).all(axis=(-2, -1)), self._values[..., -1], np.inf)

    def next_root(self, variance: float) -> Array:
        room = np.maximum(1 - self._values / variance, LEAST_ROOM**2)
        root = narrowed(self._update / np.sqrt(room)[..., None, :])
        return root[..., : root.shape[-2]]
