"""The jobs of a study: each topology at each point of the sweep, designed."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.log.format import POINTS, TOPOLOGIES
from dpblocks.runner.monte_carlo.job import Job
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.simulation import Simulation

# From the scenario at one point of the sweep, and the plan of one of its topologies, to the job.
MakeJob: TypeAlias = Callable[[Scenario, Plan, Request], Job]


@dataclass(frozen=True, eq=False)
class StudyEntry:
    """A job, and where it stands in the study. `point` is None without a sweep."""

    point: int | None
    settings: Mapping[str, Any]
    name: str
    order: int
    plan: Plan
    job: Job

    @property
    def path(self) -> str:
        within = f"{TOPOLOGIES}/{self.name}"
        return within if self.point is None else f"{POINTS}/{self.point}/{within}"


def entries_of(scenario: Scenario, request: Request, make_job: MakeJob) -> list[StudyEntry]:
    """Points that differ only in `run` share a plan. The others share each optimal D through the design cache."""
    entries = []
    plans: dict[tuple[str, str], Plan] = {}
    for index, (settings, point) in enumerate(scenario.points()):
        designed = repr([(key, value) for key, value in settings.items() if not key.startswith("run.")])
        for order, (name, diagram) in enumerate(point.topologies.items()):
            if (designed, name) not in plans:
                plans[designed, name] = compile_diagram(diagram, request.solving).finished()
            plan = plans[designed, name]
            job = make_job(point, plan, request)
            entries.append(StudyEntry(index if settings else None, settings, name, order, plan, job))
    return entries


def selection(run: RunSettings, plan: Plan, replay: int | None) -> tuple[RunSettings, dict[str, Port], range]:
    """A job's `settings`, `signals` and `wanted` runs. A replay logs every signal of one run."""
    wanted = range(run.runs)
    if replay is not None:
        run, wanted = replace(run, log="all", log_runs=None, log_every=1), range(replay, replay + 1)
    chosen: Iterable[str]
    if run.log is None:
        chosen = [name for name, signal in plan.signals.items() if signal.status == "published"]
    else:
        chosen = plan.signals if run.log == "all" else run.log
    return run, {name: port for name in chosen if (port := plan.program.wiring.signals.get(name))}, wanted


def simulation_job(point: Scenario, plan: Plan, request: Request) -> Job:
    for name, agents in plan.wiring.of_type(Agent).items():
        with plan.wiring.blame(name):
            agents.require_model("be simulated", "Run on a table with --data, or give them A, C, W and V.")
    return Simulation(
        plan.program.to_simulate(), plan.metric, *selection(point.run, plan, request.replay), plan.predicted
    )
