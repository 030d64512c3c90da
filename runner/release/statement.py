"""What goes out: the table of published values, and the statement of its guarantee."""

import csv
import io
import textwrap
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, Context
from importlib.metadata import version

import numpy as np

from dpblocks.base.csv_text import escape_formulas
from dpblocks.runner.engine.subprogram import sigma_of
from dpblocks.runner.release.missing_data import Adapter
from dpblocks.runner.release.state import Header
from dpblocks.theory.arrays import Array

WIDTH = 100


def statement(adapter: Adapter, header: Header, scenario: str, topology: str, opendp: str) -> str:
    """It is made of the design, the times and the count of missing measurements alone."""
    guarantee, half, agents = adapter.plan.guarantee, adapter.half, adapter.roster.population
    signals = ", ".join(f"'{port.block}' ({half.width(port):,} channel(s))" for port in adapter.published)
    span = f", from {header.span[0]} to {header.span[1]}" if header.span else ""
    noises = ", and ".join(
        f"sigma = {_range(sigma_of(half.parts[name]))} in '{name}'" for name in adapter.mechanisms
    )
    promise = f"mu-Gaussian differentially private with mu = {_upward(guarantee.mu)}"
    if guarantee.epsilon is not None:
        promise += (
            f", and so (epsilon, delta)-differentially private with epsilon = {_upward(guarantee.epsilon)} "
            f"and delta = {guarantee.delta!r}"
        )
    paragraphs = {
        "Published": f"{signals}, for {header.steps:,} step(s){span}.",
        "Guarantee": f"The whole series, all its steps together, is {promise}.",
        "Hidden": f"Any change to the measurements of any one of the {len(agents):,} agent(s) whose 2-norm, over "
        f"all time, is at most rho = {_range(agents.rho)}. A larger change is hidden less well.",
        "Noise": f"Gaussian, from OpenDP {opendp}, with {noises}."
        if noises
        else "None: no measurement is used.",
        "Taken as public": "The model, the list of agents, the times, and which measurements are missing. "
        f"An agent was dropped from a step {adapter.dropped:,} time(s).",
        "Not covered": "Rounding in the arithmetic before the noise, and any other release from the same "
        "measurements, which spends the budget again.",
    }
    lines = [f"{title}: {text}" for title, text in paragraphs.items()] + [
        f"Note: {note}" for note in adapter.notes
    ]
    title = f"Privacy statement for '{scenario}', topology '{topology}', by dpblocks {version('dpblocks')}"
    wrapped = (
        textwrap.fill(line.replace(" = ", "\0=\0"), WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for line in lines
    )
    return "\n".join([title, "", *wrapped, ""]).replace("\0", " ")


def as_csv(time_column: str, times: Sequence[str], signals: Mapping[str, Array]) -> str:
    """A signal of several channels gets the columns NAME_1, NAME_2, ... A cell with no value is empty."""
    names = [
        name if rows.shape[1] == 1 else f"{name}_{channel + 1}"
        for name, rows in signals.items()
        for channel in range(rows.shape[1])
    ]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(escape_formulas, (time_column, *names)))
    for time, row in zip(times, np.hstack(list(signals.values())).tolist(), strict=True):
        writer.writerow([time, *(value if value == value else "" for value in row)])
    return text.getvalue()


def _upward(value: float) -> str:
    return f"{float(Context(prec=7, rounding=ROUND_CEILING).create_decimal(repr(float(value)))):.7g}"


def _range(values: Array) -> str:
    return " to ".join(dict.fromkeys(f"{end:.7g}" for end in (values.min(), values.max())))
