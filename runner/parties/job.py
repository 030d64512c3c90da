"""A job: a frozen design and its parties' public keys, in one JSON file that every party checks for itself.

It is data alone: the scenario's plain values and arrays, D and sigma. It can name no file, and no type of block from
outside the library. Its hash is that of its values, so it survives a change of line endings on its way.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.digits import rounded_down, rounded_up, span
from dpblocks.base.errors import InputError, Place, PrivacyError, quote, visible
from dpblocks.base.files import check_destination, write_all
from dpblocks.blocks.block import is_library
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram, compile_stored
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.check import check
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.privacy.trust import who_is_trusted
from dpblocks.graphs.scenario.includes import MAX_FILE_BYTES
from dpblocks.graphs.scenario.plugins import installed
from dpblocks.graphs.scenario.scenario import Origin, Scenario, Study
from dpblocks.graphs.scenario.writer import restricted
from dpblocks.graphs.scenario.yaml_document import Document
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.job_data import JobData, agent_names, job_data, service_dates
from dpblocks.runner.parties.job_times import JobTimes
from dpblocks.runner.parties.keys import PublicKey, json_file, key_path, not_a, read_json_file, read_public
from dpblocks.runner.parties.messages import ANSWER, CONTROL, REPORT, WORD
from dpblocks.runner.parties.noise_parts import NoiseParts
from dpblocks.runner.parties.terms import AgentTerms
from dpblocks.runner.records.split import Split
from dpblocks.runner.release.columns import Columns
from dpblocks.runner.release.inputs import require_input_columns
from dpblocks.runner.release.opendp_noise import require_opendp
from dpblocks.runner.release.release import chosen_topology
from dpblocks.runner.release.statement import hidden
from dpblocks.tabular.cells import loose

JOB, ARRAY = "job", "$array"
USUAL_STEPS, MOST_STEPS = 10**7, 10**9
MOST_SERVERS = 100
NOT_FROZEN = ("run", "sweep", "layout")  # sections that have no bearing on a release
NOT_PROMISED = (
    "A dishonest agent or server can make the result wrong, or stop the job. Who reported, and when, is public. "
    "The protocol has had no outside review."
)


class Job:
    """The job in a file, once the privacy check has passed it. Any number of parties in one process may share it.

    `hash` names it in every message. `agents` and `servers` have the public keys, each with a `name` and a
    `fingerprint`. Only a closed loop has a `publisher`.
    """

    def __init__(self, path: str | os.PathLike[str], _entries: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path)
        require_opendp()
        entries = _entries or read_json_file(self.path, JOB, MAX_FILE_BYTES)
        try:
            self.digest = hashlib.sha256(json.dumps(entries).encode()).digest()
            name, self.topology, most = str(entries["name"]), str(entries["topology"]), entries["steps"]
            self.agents, self.servers, publishers = (
                tuple(map(PublicKey.from_json, entries[role])) for role in ("agents", "servers", "publishers")
            )
            tree, matrices, sigmas = (dict(_with_arrays(entries[key])) for key in ("scenario", "D", "sigma"))
            matrices, sigmas = ({key: np.array(one[key], float) for key in one} for one in (matrices, sigmas))
            _refuse_code(tree)
        except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
            raise not_a(JOB, self.path) from None
        if type(most) is not int or not 1 <= most <= MOST_STEPS or len(self.servers) > MOST_SERVERS:
            raise InputError(f"a job has 1 to {MOST_STEPS:,} steps, and at most {MOST_SERVERS} servers")
        self.hash = self.digest.hex()
        self.scenario = Scenario(Document(tree, {(): Place(str(path))}), Origin(f"{name}.yaml", tree=tree))
        self.data: JobData = job_data(self.scenario.data)
        _, diagram = chosen_topology(self.scenario, self.topology)
        self.plan = compile_stored(diagram, matrices, sigmas)
        self.guarantee: Guarantee = check(self.plan.program)  # of the very matrices that the agents will use
        self.split = Split(self.plan)
        Columns(self.plan).layout(self.data.time_column)
        names, most = (
            agent_names(self.data, self.plan),
            most if diagram.horizon is None else min(most, diagram.horizon + 1),
        )
        self.times = JobTimes(self.data, most, names, service_dates(self.data, self.plan, names))
        self.terms = AgentTerms(self.split)
        require_input_columns(self.data, self.plan)
        self.terms.require_unread(self.data.inputs)
        self.noise = NoiseParts(self.split, self.terms, len(self.servers), self.times.count)
        self.controls = controls(self.plan)
        self.senders = {REPORT: self.agents, ANSWER: self.servers, CONTROL: publishers}
        if (
            [one.name for one in self.agents] != list(names)
            or len(publishers) != bool(self.controls)
            or (matrices.keys(), sigmas.keys())
            != (self.plan.designed_matrices.keys(), self.split.private.sigmas.keys())
        ):
            raise not_a(JOB, self.path)
        self.publisher = publishers[0] if publishers else None
        _require_distinct([*self.agents, *self.servers, *publishers])
        self.positions = {
            key.fingerprint: (kind, at) for kind, keys in self.senders.items() for at, key in enumerate(keys)
        }
        self.mu = np.concatenate([self.guarantee.agents[block] for block in self.plan.rosters])

    def time(self, step: int) -> str:
        """The time of a step, counted from 0."""
        return self.times.label(step)

    def body_size(self, kind: str, sender: int) -> int:
        if kind == CONTROL:
            return WORD * sum(self.controls.values())
        if kind == ANSWER:
            return WORD * (len(self.agents) + self.noise.width)
        if self.servers:
            return len(self.servers) * messages.sealed_size(self.noise.width)
        return WORD * len(self.noise.channels(sender))

    def size_limit(self, kind: str) -> int:
        """No message of this kind is larger."""
        is_plain = kind == REPORT and not self.servers
        return messages.OVERHEAD + (WORD * self.noise.width if is_plain else self.body_size(kind, 0))

    def parties(self) -> Iterator[tuple[str, PublicKey]]:
        """Each key, after its role."""
        for role, kind in (("server", ANSWER), ("publisher", CONTROL), ("agent", REPORT)):
            yield from ((role, key) for key in self.senders[kind])

    def protocol(self) -> list[str]:
        """The lines that a statement has only if separate parties made the release."""
        servers = f" Its servers are {', '.join(repr(one.name) for one in self.servers)}." * bool(
            self.servers
        )
        largest = span(self.noise.largest, lambda end: f"{rounded_down(end, 3):.3g}")
        dropouts = (
            "Dropouts: Each server draws the noise of a missing agent. With m of the n agents missing, the variance is "
            f"1 + {len(self.servers) - 1} m / n times that stated above. The filters and the intervals follow it."
        )
        return [
            f"Job: {self.hash}.{servers}",
            f"Grid: The noise is drawn on integers. Over the job's {self.times.count:,} step(s), rounding to them adds "
            f"under 1e-6 to mu. An agent's term is clipped at a size of {largest}.",
            *([dropouts] if self.servers else []),
            f"Not promised: {NOT_PROMISED}",
        ]

    def description(self) -> list[str]:
        """What a party should read before it takes part."""
        guarantee = self.guarantee
        mu, epsilon = (rounded_up(one or 0, 7) for one in (guarantee.mu, guarantee.epsilon))
        lines = [
            f"Scenario: '{self.scenario.name}', topology '{self.topology}', from {self.time(0)}.",
            f"Guarantee: mu = {mu:.7g}, and so epsilon = {epsilon:.7g} at delta = {guarantee.delta!r}.",
            f"Hidden: {hidden(guarantee, self.data)}",
            f"Trusted: {who_is_trusted(guarantee.drawings, 'parties')}",
            *self.protocol(),
            *(f"Note: {note}" for note in (*guarantee.caveats, *self.data.caveats)),
        ]
        return list(map(visible, lines))  # so that no name can pass for a line of its own


def setup(
    study: Study,
    topology: str | None = None,
    *,
    keys: str | os.PathLike[str],
    out: str | os.PathLike[str],
    servers: Sequence[str] = (),
    publisher: str | None = None,
    steps: int = USUAL_STEPS,
    force: bool = False,
    _solving: Options | None = None,
) -> Job:
    """Freeze a design as the job `out`, with the public keys NAME.pub from the folder `keys`.

    The first of the `servers` closes the steps. A closed loop needs the key of its `publisher`, by default named so.
    """
    scenario, folder = Scenario.of(study), Path(keys)
    check_destination(Path(out), force)
    data, (topology, diagram) = job_data(scenario.data), chosen_topology(scenario, topology)
    for name, block in diagram.wiring.blocks.items():
        if not is_library(type(block)):
            raise _code_refusal(f"'{name}' is of a type from outside the library")
    plan = compile_diagram(diagram, _solving).finished()
    if publisher and not controls(plan):
        raise InputError("in an open loop the publisher needs no key", cure="Leave out --publisher.")

    def found(names: Sequence[str]) -> list[dict[str, str]]:
        paths = [key_path(folder, name, ".pub") for name in names]
        if lacking := [path.stem for path in paths if not path.is_file()]:
            listed = ", ".join(map(quote, lacking[:10])) + f" and {len(lacking) - 10:,} more" * (
                len(lacking) > 10
            )
            cure = "Each party runs 'dpblocks party keygen NAME --keys DIR', and sends you NAME.pub."
            raise InputError(f"{folder} has no public key for {listed}", cure=cure)
        return [read_public(path).as_json() | {"name": name} for name, path in zip(names, paths, strict=True)]

    tree = restricted(scenario.document.tree, {topology: diagram})
    entries = {
        "name": scenario.name,
        "topology": topology,
        "steps": steps,
        "servers": found(servers),
        "publishers": found([publisher or "publisher"] if controls(plan) else []),
        "agents": found(agent_names(data, plan)),
        "scenario": _plain({key: value for key, value in tree.items() if key not in NOT_FROZEN}),
        "D": _plain(plan.designed_matrices),
        "sigma": _plain(Split(plan).private.sigmas),
    }
    job = Job(out, json.loads(content := json_file(JOB, entries)))
    write_all({Path(out): content}, force)
    return job


def controls(plan: Plan) -> dict[str, int]:
    """The Publish blocks, with their widths, whose signal is computed from measurements and drives the agents."""
    wiring, flow, found = plan.program.wiring, plan.privacy_flow, {}
    for target, source in wiring.drivers.items():
        if target.block in flow.agents and flow.agents_behind(source):
            same = (one for one in flow.published if source in (one, wiring.drivers[Port(one.block, "in")]))
            if (port := next(same, None)) is None:
                raise InputError(
                    f"{source} drives the agents of '{target.block}', but they are sent only what is published",
                    cure="Wire it to a Publish block too.",
                    place=wiring.place("wires", *target),
                )
            found[port.block] = plan.program.width(port)
    return dict(sorted(found.items()))


def _require_distinct(keys: Sequence[PublicKey]) -> None:
    """Two servers with one key are one server. Names must differ as the codes in a table do."""
    for what, marks in (
        ("name", [loose(one.name) for one in keys]),
        ("key", [one.signing for one in keys]),
        ("key", [one.sealing for one in keys]),
    ):
        ((mark, count),) = Counter(marks).most_common(1)
        if count > 1:
            first, second, *_ = (one.name for one, own in zip(keys, marks, strict=True) if own == mark)
            cause = f"the parties {quote(first)} and {quote(second)} have the same {what}"
            raise PrivacyError(cause, cure="Each agent, server and publisher needs its own.")


def _refuse_code(tree: Mapping[str, Any]) -> None:
    """Before the scenario is read, since reading the name of an installed type runs its package."""
    if "include" in tree:
        raise _code_refusal("it includes another file")
    subsystems = tree.get("subsystems") or {}
    for section in (tree, *subsystems.values(), *(tree.get("topologies") or {}).values()):
        for name, block in (section.get("blocks") or {}).items() if isinstance(section, dict) else ():
            if any(
                isinstance(one, str) and one in installed() and one not in subsystems
                for one in block.values()
            ):
                raise _code_refusal(f"{quote(name)} is of a type from outside the library")


def _code_refusal(reason: str) -> InputError:
    return InputError(f"a job holds no code, but {reason}", cure="Use only the library's blocks in a job.")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {ARRAY: value.tolist()}
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        if ARRAY in value:
            return np.array(value[ARRAY], float)
        return {key: _with_arrays(entry) for key, entry in value.items()}
    return list(map(_with_arrays, value)) if isinstance(value, list) else value
