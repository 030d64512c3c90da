import numpy as np
import pytest

from support.cases.scenario_files import altered, written
from support.harness.cli import dpblocks, topologies


def test_check_states_the_guarantee():
    found = topologies("check", "lqg")
    assert found["two_stage"]["mu"] == pytest.approx(1 / 1.7563398731)
    assert (found["two_stage"]["private"], found["two_stage"]["delta"]) == (True, 0.05)
    assert (found["no_privacy"]["private"], found["no_privacy"]["epsilon"]) == (False, None)
    exact = topologies("check", "lqg", "--set", "privacy.calibration=exact")["two_stage"]["epsilon"]
    assert found["two_stage"]["epsilon"] < exact <= np.log(3) == pytest.approx(exact)
    assert "NO" in dpblocks("check", "lqg").out


def test_check_says_which_adjacency_holds():
    assert topologies("check", "scalar")["two_stage"]["adjacency"] == "energy"
    assert "(events adjacency)" in dpblocks("check", "lqg", "--set", "plant.adjacency=events").out


def test_the_least_epsilon_that_meets_a_cost_is_the_papers():
    arguments = ("design", "lqg", "--topology", "input_perturbation", "--set", "privacy.epsilon=30")
    found = topologies(*arguments, "--target", 2.1711106, "--vary", "privacy.epsilon")["input_perturbation"]
    assert found["settings"] == {"privacy.epsilon": pytest.approx(np.log(3), rel=1e-4)}
    assert 2.171 < found["predicted"] <= 2.1711106


def test_a_target_is_met_by_a_whole_number_at_each_point_of_a_sweep():
    arguments = ("design", "scalar", "--topology", "input_perturbation", "--sweep", "privacy.delta=0.05,0.01")
    first, second = topologies(*arguments, "--target", 20000, "--vary", "n")["input_perturbation"]["points"]
    assert first["settings"] == {"privacy.delta": 0.05, "n": 20000 // 62.350118}
    assert second["settings"]["n"] < first["settings"]["n"]


def test_a_search_stays_inside_the_values_that_are_allowed(tmp_path):
    path = written(tmp_path, altered())
    target = topologies("design", path, "--set", "privacy.delta=0.9")["main"]["predicted"]
    found = topologies("design", path, "--target", target, "--vary", "privacy.delta")["main"]
    assert found["settings"]["privacy.delta"] == pytest.approx(0.9, rel=5e-3)


def test_a_target_that_cannot_be_met_is_said():
    arguments = ("design", "lqg", "--topology", "input_perturbation", "--vary", "privacy.epsilon")
    outcome = dpblocks(*arguments, "--target", 0.3)
    assert (outcome.status, outcome.out) == (2, "")
    assert "The least cost found is 0.489" in outcome.err
    found = topologies(*arguments, "--topology", "no_privacy", "--target", 2)["no_privacy"]
    assert found["settings"] == {"privacy.epsilon": None}
    assert "for every 'privacy.epsilon'" in found["notes"][-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", 1], "go together"),
        (["--target", "nan", "--vary", "lqr.R"], "above 0"),
        (["--target", 1, "--vary", "epsilon"], "Did you mean 'privacy.epsilon'"),
        (["--target", 1, "--vary", "mix.D"], "not one number"),
        (["--target", 1, "--vary", "lqr.R", "--sweep", "lqr.R=1,2"], "is swept"),
        (["--export", "design.csv"], ".npz, .mat, .c or .fmu"),
        (
            ["--export", "design.npz", "--topology", "no_privacy", "--topology", "input_perturbation"],
            "--topology",
        ),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(arguments, message):
    outcome = dpblocks("design", "lqg", *arguments)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_gap_of_1_is_said_in_words(monkeypatch):
    monkeypatch.setattr("dpblocks.graphs.compile.compiler.best_possible", lambda *_: -1.8e-11)
    arguments = (
        "design",
        "lqg",
        "--topology",
        "two_stage",
        "--set",
        "mix.D={diag: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1]}",
    )
    found, text = topologies(*arguments)["two_stage"], dpblocks(*arguments).out
    assert (found["lower_bound"], found["gap"]) == (0, 1)
    assert "no useful lower bound" in text
    assert "e-11" not in text


def test_a_vast_population_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.delattr("dpblocks.blocks.library.agent.Agent.roster")
    outcome = dpblocks("design", "fleet", "--set", "n=5000000")
    assert outcome.status == 2
    assert "too large to design" in outcome.err


def test_check_shows_agents_that_differ(tmp_path):
    path = written(tmp_path, altered(("{each: 1}", "[1, 2]")))
    first, second = topologies("check", path)["main"]["agents"]["plant"]
    assert second["mu"] == pytest.approx(2 * first["mu"])
    assert "By agent" in dpblocks("check", path).out


@pytest.mark.parametrize("solver", ["auto", "sdp", "direct"])
def test_design_gives_the_papers_figure(solver):
    (found,) = topologies("design", "lqg", "--topology", "two_stage", "--solver", solver).values()
    assert found["lower_bound"] <= found["predicted"] == pytest.approx(1.3743746, rel=1e-4)
    assert (found["metric"], np.shape(found["D"]), len(found["sigma"])) == ("cost", (4, 10), 4)


def test_a_cap_on_the_rows_shows_its_cost():
    found = topologies("design", "lqg", "--max-rows", 3)["two_stage"]
    assert (found["rows"], len(found["singular_values"])) == (3, 3)
    assert found["lower_bound"] <= 1.3743746 < found["predicted"]


def test_a_users_own_d_is_held_against_the_bound():
    found = topologies("design", "fleet", "--set", "mix.D=ones", "--bound")
    assert found["two_stage"]["predicted"] == pytest.approx(4.886128, rel=1e-6)
    assert found["two_stage"]["lower_bound"] == pytest.approx(4.5081, rel=2e-4)


def test_design_sweeps():
    points = topologies("design", "fleet", "--sweep", "n=10,20")["two_stage"]["points"]
    assert [point["settings"] for point in points] == [{"n": 10}, {"n": 20}]
    assert [point["predicted"] for point in points] == pytest.approx([0.6698336, 1.1792556], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "file"), [("lqg", "D.csv"), ("lqg", "D.npy"), ("time_varying_filter", "D.npy")]
)
def test_a_saved_design_serves_another_scenario(tmp_path, name, file):
    path = tmp_path / file
    first = topologies("design", name, "--save", path)["two_stage"]
    again = topologies("design", name, "--set", f"mix.D={{file: {path}}}")["two_stage"]
    assert again["predicted"] == pytest.approx(first["predicted"], rel=1e-9)
    assert "solver" not in again
    assert dpblocks("design", name, "--save", path).status == 2


def test_huge_arrays_are_left_out():
    found = topologies("design", "scalar", "--set", "n=2e6")
    assert ("D" in found["two_stage"], "sigma" in found["input_perturbation"]) == (False, False)
    assert len(found["two_stage"]["sigma"]) == 1


@pytest.mark.parametrize(
    ("change", "status"),
    [(("W: 0.1", "W: -1"), 2), (("- noise -> filter", "- mix -> filter"), 3), (("plant.y", "plant.x"), 3)],
)
@pytest.mark.parametrize("command", ["check", "design"])
def test_a_refusal_has_its_status_and_its_line(tmp_path, command, change, status):
    path = written(tmp_path, altered(change))
    outcome = dpblocks(command, path, "--json")
    assert (outcome.status, outcome.out) == (status, "")
    assert outcome.err.startswith(f"{path}:")


def test_a_users_text_cannot_drive_the_terminal(tmp_path):
    path = written(tmp_path, altered(("run:", 'topologies: {"[red]x[bold]": []}\nrun:')))
    assert "[red]x[bold]" in dpblocks("design", path).out
    path = written(tmp_path, altered(("run:", '"\\e[2J": 1\nrun:')))
    assert "\x1b" not in dpblocks("check", path).err != ""
