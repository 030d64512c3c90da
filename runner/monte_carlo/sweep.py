"""The jobs of a study: each topology at each point of the sweep, designed."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

from dpblocks.base.errors import DpblocksError
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.points import Case, attempted
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.log.format import POINTS, TOPOLOGIES
from dpblocks.runner.monte_carlo.draws import Draws, scored_draws
from dpblocks.runner.monte_carlo.job import Job
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.simulated_target import simulated_search
from dpblocks.runner.monte_carlo.simulation import Simulation, require_models

# From the scenario at one point of the sweep, and the plan of one of its topologies, to the job.
MakeJob: TypeAlias = Callable[[Scenario, Plan, Request], Job]


@dataclass(frozen=True, eq=False)
class StudyEntry:
    """A job, and where it stands in the study. `point` is None without a sweep.

    `facts` are what the log says of the search for a target, and of the `draws`.
    """

    point: int | None
    settings: Mapping[str, Any]
    name: str
    order: int
    plan: Plan
    job: Job
    facts: Mapping[str, Any] = field(default_factory=dict)
    draws: Draws | None = None

    @property
    def path(self) -> str:
        within = f"{TOPOLOGIES}/{self.name}"
        return within if self.point is None else f"{POINTS}/{self.point}/{within}"


def entries_of(
    scenario: Scenario, request: Request, make_job: MakeJob
) -> tuple[list[StudyEntry], list[dict[str, Any]]]:
    """The jobs, and what the log says of each case that is left out.

    Points that differ only in `run` share a plan. The others share each optimal D through the design cache.
    """
    plans: dict[tuple[str, str], Plan] = {}

    def planned(case: Case) -> Plan:
        designed = repr([(key, value) for key, value in case.settings.items() if not key.startswith("run.")])
        if (designed, case.name) not in plans:
            diagram = case.scenario.topologies[case.name]
            plans[designed, case.name] = compile_diagram(diagram, request.solving).finished()
        return plans[designed, case.name]

    def entry_of(case: Case) -> StudyEntry | str:
        """Or why the target is not met."""
        point, target, notes, facts, draws = case.scenario, request.target, [], {}, None
        if target:
            show = partial(request.show, 0.0)
            found, interval = simulated_search(point, case.name, target, request.solving, show)
            if found.plan is None:
                return found.note
            point = point if found.value is None else point.with_settings({target.key: found.value})
            facts["target"] = {
                "metric": target.value,
                "key": target.key,
                "value": found.value,
                "interval": interval,
            }
            notes += [found.note] * bool(found.note)
        plan = found.plan if target and found.plan else planned(case)
        job = make_job(point, plan, request)
        if request.draws and plan.metric:
            draws = scored_draws(
                point, plan, request.draws, lambda done: request.show(done, f"{case.name}, draws")
            )
            facts["draws"] = draws.facts()
            notes += draws.notes
        elif request.draws:
            notes.append("There is no metric, so no draws are scored.")
        order = list(point.topologies).index(case.name)
        return StudyEntry(
            None,
            case.settings,
            case.name,
            order,
            replace(plan, notes=(*plan.notes, *notes)),
            job,
            facts,
            draws,
        )

    entries, left_out, numbers = [], list[dict[str, Any]](), dict[int, int]()
    for case, entry in list(attempted(scenario, entry_of)):
        if isinstance(entry, StudyEntry):
            # A log numbers its points without a gap.
            number = numbers.setdefault(case.point, len(numbers))
            entries.append(replace(entry, point=number if case.settings else None))
            continue
        if isinstance(entry, DpblocksError):
            request.spare(case, entry)
        settings = {**case.settings, **({request.target.key: None} if request.target else {})}
        place = {"topology": case.name, "point": case.point if case.settings else None, "settings": settings}
        left_out.append(place | {"failure": str(entry)})
    if request.target and not entries:
        raise request.target.unmet((one["topology"], one["failure"]) for one in left_out)
    return entries, left_out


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
    require_models(plan)
    return Simulation(
        plan.program.to_simulate(), plan.metric, *selection(point.run, plan, request.replay), plan.predicted
    )
