"""Releases whose states the released versions wrote, for tests/formats. Each is stopped once, and then goes on.

To freeze a version, run this file under it: `python stored_states.py FORMAT_VERSION ARCHIVE.zip`. The archive gets each
case's state and ledger at the stop, and all that the version published before and after it. So that this can be
compared, every draw of noise is half a sigma. Add cases, but change none: an archive holds only the results.
"""

import datetime
import json
import sys
import tempfile
import zipfile
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path

import numpy as np

import dpblocks as dp

AFTER = 6  # steps past the stop
DISTINCT = {"type": "Agent", "count": 3, "A": "0.4 + 0.1 * i", "C": 1, "W": 2, "V": 1, "rho": 1}
IDENTICAL = DISTINCT | {"count": 4, "A": 0.7}
UNEQUAL_RHO = DISTINCT | {"rho": "0.5 * i"}
DRIVEN = DISTINCT | {"B": 1}
TWO_STATES = DISTINCT | {"A": [[0.6, 0.2], [0, "0.2 * i"]], "C": [[1, 0]]}
TWO_GROUPS = {"type": "Agent", "C": 1, "W": 2, "V": 1, "rho": 1}
TWO_GROUPS |= {"agents": [{"count": 2, "A": 0.5}, {"count": 3, "A": 0.7, "rho": 2}]}
NO_MODEL = {"type": "Agent", "rho": 1, "agents": [{"name": name} for name in ("a0", "a1", "a2")]}
BLOCKS = {
    "mix": {"type": "Aggregator", "D": "optimal"},
    "sum": {"type": "Aggregator", "D": "ones"},
    "noise": {"type": "GaussianMechanism"},
    "noise2": {"type": "GaussianMechanism"},
    "filter": {"type": "KalmanFilter"},
    "filter2": {"type": "KalmanFilter"},
    "extended": {"type": "ExtendedKalmanFilter"},
    "smooth": {"type": "AdaptiveFilter"},
    "total": {"type": "Readout", "L": "ones"},
    "lqr": {"type": "LQRGain", "Q": "ones", "R": 1},
    "both": {"type": "Concat"},
    "delay": {"type": "Delay", "steps": 2},
    "hold": {"type": "SampleHold", "period": 5},
    "lag": {"type": "StateSpace", "A": 0.5, "B": 1, "C": 1},
    "clip": {"type": "Saturation", "lower": 0, "upper": 11},
    "out": {"type": "Publish"},
    "out2": {"type": "Publish"},
}
TWO_STAGE = "plant.y -> mix -> noise -> filter -> total -> out"
EACH = "plant.y -> noise -> filter -> total -> out"
LAST = "plant.y -> filter -> total -> noise -> out"
LOOP = "filter -> lqr -> out, lqr -> plant.u, lqr -> filter.u"
INTERVAL = {"out": {"type": "Publish", "interval": 0.9}}


@dataclass(frozen=True)
class Case:
    """`given` is "file", "steps", "frame" or "events". `since` is the first format whose version had all it needs."""

    wires: str
    plant: dict = field(default_factory=DISTINCT.copy)
    blocks: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)
    agents: int = 3
    stop: int = 24
    given: str = "file"
    since: int = 1
    has_gap: bool = False
    has_ledger: bool = False

    def scenario(self, folder):
        wires = self.wires.split(", ")
        used = {name.split(".")[0] for wire in wires for name in wire.split(" -> ")}
        blocks = BLOCKS | {"plant": self.plant} | self.blocks
        data = {"time": "day", "agent": "town", "measurements": ["visits"]}
        if self.given == "events":
            data = {"time": "day", "agent": "town", "person": "who", "limits": {"rows": 9}, "step": "1 day"}
            data |= {"from": day(0), "to": day(self.stop + AFTER - 1)}
        text = {"version": 1, "privacy": {"epsilon": 1, "delta": 1e-5}, "wires": wires, "data": data}
        text |= {"blocks": {name: one for name, one in blocks.items() if name in used}} | self.settings
        (folder / "s.yaml").write_text(json.dumps(text), encoding="utf-8")
        return folder / "s.yaml"

    def measurements(self):
        """With `has_gap` an agent is missing early, and another across the stop. One always is soon after it."""
        t, agent = np.ogrid[: self.stop + AFTER, : self.agents]
        y = np.round(10 + 3 * np.sin(0.7 * t + 2 * agent) + np.cos(t * t + agent), 2)
        y[self.stop + 3, 0] = np.nan
        if self.has_gap:
            y[1, 1] = y[self.stop - 1 : self.stop + 1, 2] = np.nan
        return y

    def publish(self, folder, steps):
        """Release the first so many steps, with the state and ledger in `folder`. Gives the columns, by name."""
        settings = {"data.to": day(steps - 1)} if self.given == "events" else {}
        ledger = {"ledger": folder / "ledger"} if self.has_ledger else {}
        release = dp.Release(dp.load(self.scenario(folder), settings), state=folder / "state", **ledger)
        y = self.measurements()[:steps]
        if self.given == "steps":
            rows = [release.step(row, day(t)) for t, row in enumerate(y)]
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if self.given == "frame":
            import pandas as pd

            frame = pd.DataFrame(y, pd.date_range(day(0), periods=steps, name="day"), ["a0", "a1", "a2"])
            found = release.table(frame.stack().rename("visits").rename_axis(["day", "town"]).reset_index())
            return {name: found[name].to_numpy(float) for name in found}
        return dict(release.table(self.table(folder, steps)).signals)

    def table(self, folder, steps):
        y = self.measurements()[:steps]
        cells = [(day(t), f"a{agent:0{len(str(self.agents))}}", one) for (t, agent), one in np.ndenumerate(y)]
        lines = [f"{time},{town},{'' if np.isnan(one) else one}" for time, town, one in cells]
        if self.given == "events":  # some of these people reach their limit before the stop, and some after
            lines = [f"{time},{town},p{one * 100 % 9:.0f}" for time, town, one in cells if one > 9]
        header = "day,town,who" if self.given == "events" else "day,town,visits"
        (folder / "table.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
        return folder / "table.csv"


def day(step):
    return str(datetime.date(2025, 1, 1) + datetime.timedelta(step))


def _mixing(**parameters):
    return {"mix": BLOCKS["mix"] | parameters}


_GROUPS = {"groups": {"pair": ["a0", "a1"], "rest": ["a2"]}}
_NAMED = DISTINCT | {"count": 1, "agents": NO_MODEL["agents"]}
_OWN_MODEL = {"filter": {"type": "KalmanFilter", "A": 0.5, "C": 1, "W": 6, "V": 20}}
_WITHOUT_GAPS = {
    "two_stage": Case(TWO_STAGE),
    "two_stage_identical": Case(TWO_STAGE, IDENTICAL, agents=4),
    "two_stage_groups": Case(TWO_STAGE, TWO_GROUPS, agents=5),
    "two_stage_two_states": Case(TWO_STAGE, TWO_STATES),
    "one_row": Case(TWO_STAGE, blocks=_mixing(max_rows=1)),
    "plain_sum": Case("plant.y -> sum -> noise -> out"),
    "unequal_rho": Case(EACH, UNEQUAL_RHO),
    "input_identical": Case(EACH, IDENTICAL, agents=4),
    "filter_first": Case(LAST),
    "filter_first_identical": Case(LAST, IDENTICAL, agents=4),
    "filter_both_sides": Case("plant.y -> filter2 -> total -> noise -> filter -> out"),
    "own_model": Case("plant.y -> sum -> noise -> filter -> out", blocks=_OWN_MODEL),
    "closed_loop": Case(f"plant.y -> mix -> noise -> filter, {LOOP}", DRIVEN),
    "horizon": Case(TWO_STAGE, settings={"horizon": 11}, stop=6),
    "horizon_loop": Case(f"plant.y -> noise -> filter, {LOOP}", DRIVEN, settings={"horizon": 11}, stop=6),
    "horizon_filter_first": Case(LAST, settings={"horizon": 11}, stop=6),
    "delay": Case("plant.y -> sum -> delay -> noise -> filter -> total -> out"),
    "hold": Case("plant.y -> sum -> lag -> noise -> hold -> out"),
    "clipped": Case("plant.y -> clip -> sum -> noise -> out"),
    "two_mechanisms": Case(
        "plant.y -> sum -> noise -> both.in1, plant.y -> noise2 -> both.in2, noise2 -> out2, "
        "both -> filter -> total -> out",
        UNEQUAL_RHO,
    ),
    "large": Case(EACH, DISTINCT | {"count": 510, "A": "0.4 + i / 2000"}, agents=510, stop=14),
    "steady": Case(TWO_STAGE, stop=90),
    "just_begun": Case(TWO_STAGE, stop=2),
    "just_begun_filter_first": Case(LAST, stop=2),
    "single_steps": Case(TWO_STAGE, given="steps", stop=14),
    "interval": Case(TWO_STAGE, blocks=INTERVAL, since=2),
    "steady_interval": Case(EACH, blocks=INTERVAL, stop=60, given="steps", since=2),
    "filter_first_interval": Case(LAST, blocks=INTERVAL, since=2),
    "adaptive": Case("plant.y -> sum -> noise -> smooth -> out", NO_MODEL, INTERVAL, since=2),
    "adaptive_weekly": Case(
        "plant.y -> noise -> smooth -> out",
        NO_MODEL,
        INTERVAL | {"smooth": {"type": "AdaptiveFilter", "period": 7}},
        since=2,
    ),
    "extended": Case("plant.y -> noise -> extended -> total -> out", blocks=INTERVAL, since=2),
    "missing": Case(TWO_STAGE, IDENTICAL, _mixing(missing=0.1), agents=4, since=2),
    "individual": Case(TWO_STAGE, blocks=_mixing(individual=0.2), since=2),
    "named_groups": Case("plant.y -> mix -> noise -> out", NO_MODEL, _mixing(D=_GROUPS), since=2),
    "named_groups_individual": Case(
        "plant.y -> mix -> noise -> out", _NAMED, _mixing(D=_GROUPS, individual=0.2), given="frame", since=2
    ),
    "memory": Case(TWO_STAGE, IDENTICAL | {"adjacency": "events"}, _mixing(memory=1), agents=4, since=2),
    "frame": Case(TWO_STAGE, given="frame", since=2),
    "ledger": Case(TWO_STAGE, has_ledger=True, since=2),
    "ledger_steps": Case(EACH, has_ledger=True, given="steps", stop=4, since=2),
}
CASES = _WITHOUT_GAPS | {f"{name}_gap": replace(one, has_gap=True) for name, one in _WITHOUT_GAPS.items()}
CASES["persons"] = Case(
    "plant.y -> sum -> noise -> out",
    {"type": "Agent", "agents": NO_MODEL["agents"]},
    given="events",
    has_ledger=True,
    since=2,
)


def unpack(version, name, folder):
    """Put a case's state and ledger in a folder. Gives the case, and what that version published, by column."""
    with zipfile.ZipFile(Path(__file__).parents[2] / "formats" / f"release_states_v{version}.zip") as archive:
        for file in zipfile.Path(archive, f"{name}/").iterdir():
            (folder / file.name).write_bytes(file.read_bytes())
    columns = json.loads((folder / "published.json").read_text(encoding="utf-8"))
    return CASES[name], {key: np.array(one) for key, one in columns.items()}


def half_a_sigma(signal, sigma):
    return signal + sigma / 2


def write_archive(version, path):
    module = "dpblocks.runner.release" if version == 1 else "dpblocks.runner.release.opendp_noise"
    import_module(module).with_noise = half_a_sigma
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, case in CASES.items():
            if case.since <= version:
                with tempfile.TemporaryDirectory() as folder:
                    for file, raw in _stopped_and_continued(case, Path(folder)).items():
                        archive.writestr(f"{name}/{file}", raw)


def _stopped_and_continued(case, folder):
    if case.has_ledger:
        import_module("dpblocks.runner.release.ledger").start(folder / "ledger", dp.Privacy(1, 1e-5))
    case.publish(folder, case.stop)
    files = {name: (folder / name).read_bytes() for name in ("state", "ledger") if (folder / name).exists()}
    columns = case.publish(folder, case.stop + AFTER)
    return files | {"published.json": json.dumps({name: one.tolist() for name, one in columns.items()})}


if __name__ == "__main__":
    write_archive(int(sys.argv[1]), sys.argv[2])
