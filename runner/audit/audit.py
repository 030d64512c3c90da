"""Measures mu by experiment: how well an observer of every noisy signal can tell two adjacent records apart.

The observer knows both records, and computes what each mechanism's input would have been under the first, given
the noisy signals so far. The statistic is the outputs' departure from that, weighted along the expected change.
mu is how far the second record shifts this statistic, in its standard deviations. Both records meet the same
noise, so the shift is measured almost exactly, and the interval is as narrow for a small mu as for a large one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
from scipy.special import chdtri, ndtri

from dpblocks.base.errors import InputError, quote
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.audit.harness import HELD_ENTRIES, Pair, Rig, cost_of, shared_draws
from dpblocks.runner.audit.worst_pair import worst_pair
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.engine.subprogram import behind, holding
from dpblocks.theory.arrays import Array, Mask

CONFIDENCE = 0.9999
EXPERIMENT_WORK = 2e8  # in the units of Rig.cost
MOST_BUDGETS = 4  # each has a search and an experiment of its own
FEWEST_RUNS, USUAL_RUNS, MOST_AUDIT_RUNS = 1000, 200_000, 10_000_000


@dataclass(frozen=True)
class Audit:
    """An audit's result, `passed` unless all of `interval`, around `mu_measured`, lies above the stated `mu`.

    The worst pair found changes the y of `agent` (from 1) of the Agent block `block` by `change`, whose axes are
    (step, channel). A topology that is not `private` promises nothing, so nothing is measured. Groups with
    an epsilon of their own are each held to their own mu, and the result is that of one that fails, if any does.
    """

    private: bool
    mu: float
    mu_measured: float | None = None
    interval: tuple[float, float] | None = None
    passed: bool | None = None
    runs: int = 0
    agents_probed: int = 0
    block: str | None = None
    agent: int | None = None
    change: Array | None = field(default=None, repr=False, compare=False)


def audit(study: Study, *, runs: int | None = None, seed: int | None = None) -> dict[str, Audit]:
    """Measure each topology's mu on its real blocks. More `runs` narrow the interval."""
    return audits(Scenario.of(study), runs, seed, Options())


def audits(scenario: Scenario, runs: int | None, seed: int | None, solving: Options) -> dict[str, Audit]:
    if runs is not None and not (isinstance(runs, int | np.integer) and 10 <= runs <= MOST_AUDIT_RUNS):
        raise InputError(f"runs must be a whole number from 10 to {MOST_AUDIT_RUNS:,}; found {quote(runs)}")
    seed, results = Scenario.of(scenario, seed=seed).run.seed, {}
    for name, diagram in scenario.topologies.items():
        results[name] = audit_plan(compile_diagram(diagram, solving).finished(), runs, seed)
    return results


def audit_plan(plan: Plan, runs: int | None, seed: int) -> Audit:
    mu = plan.guarantee.mu
    if not plan.guarantee.private:
        return Audit(False, mu)
    with np.errstate(all="ignore"):
        rig = Rig(plan, seed)
        if _leaks(rig):
            return Audit(True, mu, np.inf, (np.inf, np.inf), False)
        if not rig.inputs or not rig.populations:
            return Audit(True, mu, 0.0, (0.0, 0.0), True)
        found = [_measured(rig, among, runs) for among in _by_budget(rig)]
    shown = min(found, key=lambda one: (bool(one.passed), -one.mu))
    return replace(shown, agents_probed=sum(one.agents_probed for one in found))


def _by_budget(rig: Rig) -> list[Mask]:
    """The agents of each budget, which a looser one must not hide. Past a few, neighbouring budgets are joined."""
    rosters = [rig.plan.rosters[name] for name in rig.populations]
    epsilons = np.concatenate(
        [np.repeat([own or np.inf for own in one.epsilons], one.counts) for one in rosters]
    )
    distinct = np.unique(epsilons)
    return [np.isin(epsilons, band) for band in np.array_split(distinct, min(len(distinct), MOST_BUDGETS))]


def _measured(rig: Rig, among: Mask, runs: int | None) -> Audit:
    """The audit of some agents, against the largest mu that is stated for them."""
    guarantee = rig.plan.guarantee
    mu = float(np.concatenate([guarantee.agents[name] for name in rig.populations])[among].max())
    pair, probed = worst_pair(rig, among)
    experiment = _Experiment(rig, pair)
    runs = runs or int(np.clip(EXPERIMENT_WORK / (experiment.cost * len(pair.base)), FEWEST_RUNS, USUAL_RUNS))
    batch = max(HELD_ENTRIES // (4 * experiment.cost), 1)
    scores = [experiment.scores(range(first, min(first + batch, runs))) for first in range(0, runs, batch)]
    # The experiment is on one version. The other is an independent run of the same blocks.
    measured, low, high = (one / guarantee.version_share for one in _estimate(*np.hstack(scores)))
    change = pair.change[:, : rig.widths[pair.agent]]
    return Audit(True, mu, measured, (low, high), low <= mu, runs, probed, *rig.who(pair.agent), change)


def _leaks(rig: Rig) -> bool:
    """Whether what is published can differ between two records while the noisy signals are the same."""
    program, rng = behind(rig.half, rig.published, rig.inputs), np.random.default_rng(rig.seed)
    private = [port for port in program.order if port.block in rig.populations]
    if not private:
        return False
    steppers = [Stepper(program, 1, rig.public_draws(1)) for _ in range(2)]
    for _ in range(100 if program.horizon is None else program.horizon + 1):
        first, second = (
            stepper.step(holding({port: rng.normal(size=program.width(port)) for port in private}))
            for stepper in steppers
        )
        if not all(np.array_equal(first[port], second[port], equal_nan=True) for port in rig.published):
            return True
    return False


class _Experiment:
    """The blocks that no privacy noise reaches are the same in every run, so they run once for each record."""

    def __init__(self, rig: Rig, pair: Pair) -> None:
        self._rig, self._outputs = rig, {name: Port(name, "out") for name in rig.inputs}
        whole = behind(rig.half, self._outputs.values())
        links = nx.DiGraph(whole.wiring.graph.subgraph(whole.parts))
        links.remove_edges_from(list(links.in_edges(rig.populations)))
        fixed = set(whole.parts).difference(*nx.bfs_layers(links, list(rig.inputs)))
        self._noisy = behind(whole, self._outputs.values(), fixed)
        self._observer = behind(whole, rig.inputs.values(), fixed | set(rig.inputs))
        self.cost = cost_of(self._noisy) + 4 * len(rig.weights)
        handed = [port for port in self._noisy.order if port.block in fixed]
        stepper, agent = Stepper(behind(whole, handed), 2, rig.public_draws(2)), np.array([pair.agent])
        self._fixed = []
        for level, change in zip(pair.base, pair.change, strict=True):
            signals = stepper.step(holding(rig.measurements(np.full(2, level), agent, change[None])))
            self._fixed.append({port: signals[port] for port in handed})
        expected = np.vstack(list(rig.responses(pair.base[:, None], agent, pair.change[:, None])))
        self._weights = expected / (np.abs(expected).max() or 1) * rig.weights

    def scores(self, runs: range) -> Array:
        """The statistic of each run, under the first record and under the second."""
        rig, draws, scores = self._rig, shared_draws(self._rig, runs), np.zeros((2, len(runs)))
        first, second = (Stepper(self._noisy, len(runs), draws) for _ in range(2))
        observer = Stepper(self._observer, len(runs), draws)
        for fixed, weights in zip(self._fixed, self._weights, strict=True):
            usual, changed = ({port: value[record] for port, value in fixed.items()} for record in range(2))
            signals = first.step(holding(usual))
            scores[0] += (rig.joined(signals, self._outputs) - rig.joined(signals, rig.inputs)) @ weights
            signals = second.step(holding(changed))
            supposed = observer.step(
                holding(usual | {port: signals[port] for port in self._outputs.values()})
            )
            scores[1] += (rig.joined(signals, self._outputs) - rig.joined(supposed, rig.inputs)) @ weights
        return scores


def _estimate(first: Array, second: Array) -> tuple[float, float, float]:
    """mu, and the ends of its interval."""
    runs, tail = len(first), (1 - CONFIDENCE) / 2
    shift, std = abs(np.mean(second - first)), np.std(first, ddof=1)
    if shift == 0:
        return 0.0, 0.0, 0.0
    if not (std > 0 and np.isfinite(shift / std)):
        return np.inf, np.inf, np.inf
    margin = -ndtri(tail) * np.std(second - first, ddof=1) / np.sqrt(runs)
    low, high = np.sqrt(chdtri(runs - 1, [1 - tail, tail]) / (runs - 1))
    return (
        float(shift / std),
        float(max(shift - margin, 0) / std * low),
        float((shift + margin) / std * high),
    )
