"""`party`: the commands of a release with no trusted aggregator, and `check` for its job."""

from __future__ import annotations

import math
import re
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dpblocks.base.errors import InputError
from dpblocks.cli import options, output

if TYPE_CHECKING:
    from dpblocks.runner.parties.job import Job
    from dpblocks.runner.parties.transport import Transport

MOST_KEYS_SHOWN = 30  # by a party at work; `check` shows them all
USUAL_WAIT = 60.0  # seconds, with --follow
REWRITE_SHARE = 0.1  # of its time, at most, that `publish --follow` spends on writing the whole table again

app = typer.Typer(help="Release with no trusted aggregator.", no_args_is_help=True, rich_markup_mode=None)

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The file that 'party setup' wrote.")]
Keys = Annotated[Path, typer.Option(metavar="DIR", help="The folder of the keys.")]
Key = Annotated[Path, typer.Option(metavar="FILE", help="This party's NAME.key. Its record is beside it.")]
Via = Annotated[str, typer.Option(metavar="WHERE", help="A shared folder, or mqtt://HOST:PORT/TOPIC.")]
To = Annotated[str | None, typer.Option(metavar="TIME", help="The last step.")]
Accept = Annotated[
    str | None, typer.Option(metavar="HASH", help="Take part in this job, though the key has served another.")
]
Follow = Annotated[bool, typer.Option("--follow", help="Stay up, until --to or for ever.")]
Wait = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", min=0, help="How long to wait for stragglers. [default: 0, or 60 with --follow]"
    ),
]


@app.command()
def keygen(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME...", help="The party's name. For an agent, its code.")
    ],
    keys: Keys,
) -> None:
    """Write NAME.key, which is secret, and NAME.pub, which goes to whoever sets up the job."""
    from dpblocks.runner.parties.party import keygen as generate

    for name in names:
        output.say(f"{name}  {generate(name, keys)}")
    output.warn(
        f"Wrote to {keys}. Hand over only NAME.pub. Keep NAME.record beside NAME.key, and never restore it."
    )


@app.command()
def setup(
    source: options.ScenarioArgument,
    keys: Keys,
    out: Annotated[Path, typer.Option(metavar="JOB", help="The job to write.")],
    topology: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one to use, if there are several.")
    ] = None,
    servers: Annotated[
        list[str] | None,
        typer.Option("--server", metavar="NAME", help="Repeatable. The first closes the steps."),
    ] = None,
    publisher: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Who signs a closed loop's controls. [default: publisher]"),
    ] = None,
    steps: Annotated[int, typer.Option(metavar="N", help="The most steps. Fewer let larger values fit.")] = 10
    ** 7,
    settings: options.Settings = None,
    force: options.Force = False,
) -> None:
    """Freeze a design, with the public keys of its agents and servers."""
    from dpblocks.runner.parties.job import setup as freeze
    from dpblocks.runner.release.inputs import require_apart

    scenario = options.open_scenario(source, [topology] if topology else None, settings, None)
    options.refuse_settings(scenario, "run", "a job has no runs and no seed")
    require_apart([out], [Path(scenario.source)])
    with output.design_options() as solving:
        job = freeze(
            scenario,
            keys=keys,
            out=out,
            servers=servers or (),
            publisher=publisher,
            steps=steps,
            force=force,
            _solving=solving,
        )
    _show(job, MOST_KEYS_SHOWN)
    output.warn(
        f"Wrote {out}. Send it to every party. Each should compare its hash and the fingerprints with the others."
    )


@app.command()
def report(
    job_file: JobFile,
    key: Key,
    data: Annotated[Path, typer.Option(metavar="TABLE", help="This agent's rows. Others' are ignored.")],
    via: Via,
    to: To = None,
    ledger: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Charge this job to a running total.")
    ] = None,
    accept: Accept = None,
    new_record: Annotated[
        bool,
        typer.Option("--new-record", help="Go on though the record is lost. It spends the budget again."),
    ] = False,
) -> None:
    """As an agent, send every step of a table that has not been sent."""
    from dpblocks.runner.parties.agent import AgentParty

    with _joining(job_file, via) as (job, transport):
        agent = AgentParty(
            job, key, transport, ledger=ledger, accept=accept, new_record=new_record, tell=output.warn
        )
        output.warn(f"Sent {agent.report(data, to):,} new report(s).")


@app.command("sum")
def sum_(
    job_file: JobFile,
    key: Key,
    via: Via,
    to: To = None,
    follow: Follow = False,
    wait: Wait = None,
    accept: Accept = None,
) -> None:
    """As a server, answer every step that can be answered and has not been."""
    from dpblocks.runner.parties.server import ServerParty

    seconds = _seconds(wait, follow)
    with _joining(job_file, via) as (job, transport):
        server = ServerParty(job, key, transport, accept=accept, tell=output.warn)
        output.warn(f"Answered {server.sum(to, wait=seconds, follow=follow):,} new step(s).")


@app.command()
def publish(
    job_file: JobFile,
    via: Via,
    out: Annotated[Path, typer.Option(metavar="F.csv", help="The table to publish.")],
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on from this file, and keep it up to date.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="In a closed loop, the publisher's key.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="The times, and the columns under 'data: inputs'.")
    ] = None,
    to: To = None,
    follow: Follow = False,
    wait: Wait = None,
    accept: Accept = None,
    force: options.Force = False,
) -> None:
    """Write the table and the statement, up to the first step with no answer."""
    from dpblocks.base.files import check_destination
    from dpblocks.runner.parties.publisher import Disagreement, PublisherParty
    from dpblocks.runner.parties.record import record_path
    from dpblocks.runner.release.inputs import require_apart
    from dpblocks.runner.release.output import Output

    seconds = _seconds(wait, follow)
    if not out.name or (out.exists() and not out.is_file()):
        raise InputError(f"{out} is not an ordinary file", cure="Give the name of a CSV file.")
    files, written, due = Output(out, None), 0, 0.0
    require_apart(
        [out, files.statement, *filter(None, [state])],
        [job_file, *filter(None, [data]), *([key, record_path(key)] if key else [])],
    )
    for path in (out, files.statement):
        check_destination(path, force)

    def write() -> None:
        nonlocal written, due
        start, table = time.monotonic(), publisher.table()
        with files.claimed():
            files.draft(table.to_csv(), publisher.statement, "")
        written, due = len(table.times), start + (time.monotonic() - start) / REWRITE_SHARE
        for note in table.notes:
            publisher.tell(f"Note: {note}")

    def write_if_due() -> None:
        if follow and publisher.steps > written and time.monotonic() >= due:
            write()

    with _joining(job_file, via) as (job, transport):
        publisher = PublisherParty(job, transport, key=key, state=state, accept=accept, tell=output.warn)
        try:
            publisher.publish(to, wait=seconds, follow=follow, inputs=data, _then=write_if_due)
        except (Disagreement, KeyboardInterrupt):
            if publisher.steps > written:
                write()
            raise
        write()
        output.say(f"\n{publisher.statement}")
        stop = (
            f" It stops there: {publisher.awaited}."
            if to is None or job.times.last_until(to) >= written
            else ""
        )
        output.warn(
            f"Wrote {out} ({written:,} rows, to {job.time(written - 1)}) and {files.statement}.{stop}"
        )


def is_job(source: str) -> bool:
    with suppress(OSError, ValueError):
        if Path(source).is_file():
            with open(source, "rb") as file:
                return bool(re.search(rb'"format":\s*"dpblocks job"', file.read(200)))
    return False


def check_job(path: Path, is_changed: bool, as_json: bool) -> None:
    from dpblocks.graphs.compile.plan_json import agent_facts, guarantee_facts
    from dpblocks.runner.parties.job import Job

    if is_changed:
        raise InputError("a job is frozen, so --topology, --set and --plugin do not apply to it")
    job = Job(path)
    if not as_json:
        _show(job, sys.maxsize)
        return
    facts = guarantee_facts(job.plan) | {"agents": agent_facts(job.plan), "notes": list(job.plan.notes)}
    keys = [{"role": role, "name": key.name, "fingerprint": key.fingerprint} for role, key in job.parties()]
    own = {"hash": job.hash, "steps": job.times.count, "largest": job.noise.largest.tolist(), "parties": keys}
    output.print_json({"topologies": {job.topology: facts}, "job": own})


@contextmanager
def _joining(path: Path, via: str) -> Iterator[tuple[Job, Transport]]:
    from dpblocks.runner.parties.job import Job
    from dpblocks.runner.parties.transport import connect

    _show(job := Job(path), MOST_KEYS_SHOWN)
    with closing(connect(via)) as transport:
        yield job, transport


def _show(job: Job, most: int) -> None:
    output.say("\n".join(job.description()))
    keys = list(job.parties())
    for role, key in keys[:most]:
        output.say(f"  {key.fingerprint}  {role}  {key.name}")
    if len(keys) > most:
        output.say(f"  and {len(keys) - most:,} more, which 'dpblocks check {job.path}' lists")


def _seconds(wait: float | None, follow: bool) -> float:
    if wait is not None and not math.isfinite(wait):
        raise InputError("--wait needs a number of seconds")
    return USUAL_WAIT * follow if wait is None else wait
