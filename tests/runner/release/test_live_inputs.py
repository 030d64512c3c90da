"""Live inputs. The reference is the same diagram with those values written into a Table block."""

import h5py
import numpy as np
import pytest

import dpblocks as dp

from support.cases.releases import known_noise
from support.harness.cli import dpblocks

SCENARIO = """
privacy: {{epsilon: 1, delta: 1e-6}}
blocks:
  plant:  {{type: Agent, count: 2, A: 0.4 * i, B: 1, E: 1, C: 1, W: 1, V: 1, rho: 1}}
  wanted: {wanted}
  heat:   {heat}
  shift:  {{type: Sum, signs: "++"}}
  sum:    {{type: Aggregator, D: ones}}
  noise:  {{type: GaussianMechanism}}
  clip:   {{type: Saturation, lower: -99, upper: 99, approximate: true}}
  filter: {{type: {filter}}}
  lqr:    {{type: LQRGain, track: {{each: 1}}, Q: 1, R: 1, integral: 0.1}}
  out:    {{type: Publish, interval: 0.9}}
wires:
  - heat -> plant.d
  - plant.y -> sum -> shift.in1
  - heat -> shift.in2
  - shift -> noise -> {bend}filter -> lqr -> out
  - wanted -> lqr.reference
  - lqr -> plant.u
  - lqr -> filter.u
data: {{time: t, agent: who, measurements: y, step: 1, gaps: missing{data}}}
"""
WANTED, HEAT, Y = [5, 5, -3, 8], [1, -2, 7, 4], np.arange(8.0).reshape(4, 2)
TABLE = "t,who,y,goal,Temp\n" + "".join(
    f"{t},{who},{Y[t, who]},{WANTED[t]},{HEAT[t] if who else ''}\n" for t in range(4) for who in range(2)
)
COLUMNS = ", inputs: {wanted: goal, heat: Temp}"


def written(path, tables=None, data="", kind="KalmanFilter"):
    wanted, heat = (
        [f"{{type: Table, values: {one}}}" for one in tables]
        if tables
        else ["{type: Constant, value: 7}"] * 2
    )
    bend = "clip -> " * (kind != "KalmanFilter")
    text = SCENARIO.format(wanted=wanted, heat=heat, data=data, filter=kind, bend=bend)
    path.write_text("\n".join(line for line in text.split("\n") if bend or "clip" not in line))
    return path


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    return lambda *args, **keys: dp.load(written(tmp_path / "s.yaml", *args, **keys))


def stepped(release):
    return np.array([release.step(row)["out"] for row in Y])


@pytest.mark.parametrize("kind", ["KalmanFilter", "ExtendedKalmanFilter"])
def test_every_block_that_reads_a_source_gets_its_live_value(scenario, kind):
    release = dp.Release(scenario(kind=kind))
    given = [{"wanted": w} | ({} if h == 7 else {"heat": [h]}) for w, h in zip(WANTED, HEAT, strict=True)]
    found = [release.step(row, inputs=inputs)["out"] for row, inputs in zip(Y, given, strict=True)]
    assert found == pytest.approx(stepped(dp.Release(scenario([WANTED, HEAT], kind=kind))))
    assert "live values of 'heat'" in " ".join(release.statement.split())


def test_a_repeated_step_keeps_its_first_inputs_and_a_skipped_one_has_the_scenarios(scenario, tmp_path):
    def step(time, wanted):
        return dp.Release(scenario(), state=tmp_path / "state").step(Y[time], time, inputs={"wanted": wanted})

    first = step(0, 5)["out"]
    assert step(0, 50)["out"] == first
    found, reference = step(2, -3)["out"], dp.Release(scenario([[5, 7, -3], [7]]))
    assert reference.step(Y[0], 0)["out"] == pytest.approx(first)
    assert reference.step(Y[2], 2)["out"] == pytest.approx(found)


def test_a_table_gives_inputs_to_a_release_and_to_a_run(scenario, tmp_path):
    (table := tmp_path / "y.csv").write_text(TABLE.replace("-3,7", "-3,"))
    release = dp.Release(scenario(data=COLUMNS))
    published = release.table(table)
    assert published.signals["out"] == pytest.approx(stepped(dp.Release(scenario([WANTED, HEAT]))))
    assert not np.allclose(published.signals["out"], stepped(dp.Release(scenario([WANTED, [7]]))))
    assert "The column 'Temp' is not protected" in release.statement
    assert any("'Temp' has no value at 1 step" in note for note in published.notes)

    runs = []
    for index, keys in enumerate([{"data": COLUMNS}, {"tables": [WANTED, HEAT]}]):
        log = tmp_path / f"{index}.h5"
        outcome = dpblocks(
            "run", written(tmp_path / "s.yaml", **keys), "--data", table, "--runs", 2, "--out", log
        )
        assert outcome.status == 0, outcome.err
        with h5py.File(log) as file:
            runs.append(file[file.visit(lambda name: name if name.endswith("signals/out") else None)][:])
    assert runs[0] == pytest.approx(runs[1])


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"lqr": 1}, "'lqr' cannot be given live values"),
        ({"heat": [1, 2]}, "needs 1 finite"),
        ({"heat": None}, "needs 1 finite"),
        ({"heat": "warm"}, "needs 1 finite"),
        ([1], "must map"),
    ],
)
def test_bad_inputs_publish_nothing(scenario, inputs, words):
    release = dp.Release(scenario())
    with pytest.raises(dp.InputError, match=words):
        release.step(Y[0], inputs=inputs)
    assert release.steps == 0


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (", inputs: {heat: y}", "'y' is measured"),
        (", inputs: {heat: ' Y'}", "twice"),
        (", inputs: {heat: [goal, Temp]}", "has 1 channel"),
        (", inputs: {cold: Temp}", "'cold' cannot be given"),
        (", inputs: {heat: Temp}, absent: 0", "'inputs' does not go with 'absent'"),
        (", inputs: {heat: Temp}, settles: 1", "'inputs' does not go with 'settles'"),
        (COLUMNS, r"y.csv:5.* another value in column 'goal'"),
    ],
)
def test_bad_columns_are_refused(scenario, tmp_path, data, words):
    (table := tmp_path / "y.csv").write_text(TABLE.replace("5,-2", "6,-2"))
    with pytest.raises(dp.InputError, match=words):
        dp.Release(scenario(data=data)).table(table)
