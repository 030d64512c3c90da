"""Whatever a file holds, a reader returns finite numbers or raises InputError."""

import random
import re

import numpy as np
import pytest

from dpblocks.base.errors import InputError
from dpblocks.tabular.parameters.agent_file import read_agents
from dpblocks.tabular.parameters.matrix_file import read_matrix

from support.cases.records import read

PIECES = [
    *"0159,,;;\t\n\n  .-+:/\"'#eETZa\xa0\u2212\u0663\u00b2\x1f\x85\u2028",
    *[
        "",
        "NA",
        "inf",
        "1e308",
        "1e-9",
        "2999999999999",
        "1.234",
        "sep=;\n",
        "Total",
        "x: y",
        "count",
        "9" * 30,
    ],
    *["1000", "8999", "0000", "-W05", "Q4", "Jan", " pm", "+23:59", "24:00", "2024-10-27 02:00", "31/12/99"],
]
TIMES = [
    ["2014-W52", "2014-W53", "2015-W01"],
    ["1", "2", "3"],
    ["0,5", "1", "1,5"],
    ["2024-01-31", "2024-02-29", "2024-03-31"],
    ["30/01/2024 1:00 pm", "31/01/2024 2:00 pm", "01/02/2024 1:00 pm"],
    ["2024-10-27T01:00+02:00", "2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00"],
    ["2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00", "2024-10-27 03:00"],
]
SETTINGS = {
    "step": [
        "1",
        "1e-6",
        "2999999999999",
        "1 hour",
        "800000000 h",
        "1 day",
        "1 month",
        "99999999 years",
        "0",
    ],
    "timezone": ["Europe/Berlin", "America/Sao_Paulo"],
    "gaps": ["missing", "close"],
    "duplicates": ["last", "mean", "sum"],
    "dates": ["month_first"],
    "decimal": [".", ","],
    "missing": ["1", "-", "1,5"],
    "encoding": ["utf-16", "utf-7", "unicode_escape", "punycode"],
    "agents": [["a", "1"]],
    "unknown_agents": ["drop"],
    "absent": [0],
    "from": ["2", "2024-02", "2024-10-27 01:30", "2024-10-27T00:00Z", "1e300", "8999-12-31", "2014-W53"],
    "to": ["3", "2024-02", "2024-10-27", "2024-10-27T02:00+01:00", "-1", "1000-01-01", ""],
    "weeks": ["cdc"],
    "active": [{"a": {"from": "2"}}, {"a": {"to": "2024-10-27"}, "1": {"from": "2024-10-27T00:00Z"}}],
    "settles": [1, 3],
    "cumulative": [True],
    "exclude": [{"who": "a"}],
}


def mutated(text, generator):
    for _ in range(generator.choice([0, 0, 1, 1, 1, 2, 6])):
        start = generator.randrange(len(text) + 1)
        old, new = text[start : start + generator.choice([0, 1, 2, 4])], generator.choice(PIECES)
        everywhere = old and generator.random() < 0.2
        text = text.replace(old, new) if everywhere else text[:start] + new + text[start + len(old) :]
    raw = text.encode(generator.choice(["utf-8"] * 6 + ["utf-16-be", "cp1252"]), "replace")
    return raw[: generator.randrange(len(raw) + 1)] if generator.random() < 0.1 else raw


def try_matrix(generator):
    text = generator.choice(
        ["1.5,2\n3,4\n", "A title\n;a;b\nx;1,5;2\ny;3;4\n", "1 2\n3 4", ",0\n0,1.5\n", "7"]
    )
    values = read_matrix(mutated(text, generator), "m")
    assert values.size
    assert np.isfinite(values).all()


def try_agents(generator):
    text = generator.choice(["name,A,W,count\nx,0.5,1,1\ny,1,,2\n", "rho\n1\n", "name\nx\n"])
    assert all(group["count"] >= 1 for group in read_agents(mutated(text, generator), "a"))


def try_records(generator):
    times, records = generator.choice(TIMES), None
    data = {key: generator.choice(values) for key, values in SETTINGS.items() if generator.random() < 0.1}
    if "absent" in data and (data.get("gaps") == "close" or "cumulative" in data):
        del data["absent"]
    for part in generator.choice([[times], [times[:1], times[1:]], [times[:2], times]]):
        text = "t;who;y\n" + "".join(f"{time};{who};1,5\n" for time in part for who in "a1")
        records = read(mutated(text, generator) if generator.random() < 0.6 else text, after=records, **data)
        assert records.values.shape == (len(records.times), 2)
        assert not np.isinf(records.values).any()
        assert list(records.keys) == sorted(set(records.keys))


def try_events(generator):
    times = generator.choice(TIMES)
    keys = (
        "step",
        "timezone",
        "dates",
        "decimal",
        "missing",
        "unknown_agents",
        "weeks",
        "exclude",
        "active",
        "settles",
        "from",
        "to",
    )
    data = {
        "step": "1 day" if len(times[0]) > 3 else "1",
        "from": times[0],
        "to": re.split(r"[ T](?=\d+:)", times[-1])[0],  # the whole day, which is then over
        "agents": ["a", "1"],
    }
    data |= {key: generator.choice(SETTINGS[key]) for key in keys if generator.random() < 0.1}
    text = "t;who;y;id\n" + "".join(f"{time};{who};1,5;p\n" for time in times for who in "a1")
    records = read(mutated(text, generator), person="id", limits={"rows": 2, "value": [0, 9]}, **data)
    assert (np.isfinite(records.values) != records.idle).all()


def try_across(generator):
    text = generator.choice(
        ["who;1/22/20;1/23/20\na;1;2\n1;3;4\n", "who,t,6:00,12:00,18:00,0:00\na,2024-01-01,1,2,3,4\n"]
    )
    assert read(mutated(text, generator), agents=["a", "1"]).values.shape[1] == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("attempt", [try_matrix, try_agents, try_records, try_events, try_across])
def test_only_input_errors_come_out(attempt, monkeypatch):
    monkeypatch.setattr("dpblocks.tabular.records.grid.MAX_STEPS", 1000)
    refused = 0
    for seed in range(600):
        try:
            attempt(random.Random(seed))
        except InputError:
            refused += 1
    assert 60 < refused < 540
