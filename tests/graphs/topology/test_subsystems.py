import numpy as np
import pytest

import dpblocks as dp

from support.cases.scenario_files import altered, predicted, refusal, written
from support.cases.small_diagrams import TAIL, diagram, plan

STAGE = dp.Subsystem(
    "Stage",
    {"mix": dp.Aggregator(D="weights"), "noise": dp.GaussianMechanism(share="part / 2")},
    ["in -> mix -> noise -> out"],
    parameters={"weights": "optimal", "part": 2},
)
ESTIMATOR = dp.Subsystem(
    "Estimator",
    {"first": STAGE(weights="D", part="part"), "filter": dp.KalmanFilter()},
    ["y -> first -> filter -> now", "filter.prior -> before", "u -> filter.u"],
    inputs=["y", "u"],
    outputs=["now", "before"],
    parameters={"D": None, "part": 2},
)


@pytest.mark.parametrize(("D", "part"), [("optimal", 2), ([1, 2, 3], 1), ({"each": "i"}, 0.5)])
def test_nested_subsystems_equal_the_flat_diagram(D, part):
    nested = plan("plant.y -> e.y", "e.now -> total -> out", e=ESTIMATOR(D=D, part=part))
    flat = plan(
        f"plant.y -> mix -> noise -> {TAIL}",
        mix=dp.Aggregator(D=D),
        noise=dp.GaussianMechanism(share=part / 2),
    )
    assert (nested.predicted, nested.guarantee.mu) == pytest.approx((flat.predicted, flat.guarantee.mu))
    assert nested.signals["e.first.noise"].status == "noisy"
    assert nested.diagram.wiring.signals.get("e.before") == ("e.filter", "prior")


def test_an_argument_sees_the_parameters_outside():
    built = diagram(f"plant.y -> s -> {TAIL}", s=STAGE(weights=["part", 1, 1], part=1))
    outside = dp.Diagram(built.blocks, built.wires, built.privacy, parameters={"part": 5})
    assert dp.plan(outside).D.tolist() == [[5, 1, 1]]


def test_two_uses_share_the_budget():
    twice = plan(
        "plant.y -> a -> out", "plant.y -> b -> out2", **dict.fromkeys("ab", STAGE(weights="ones", part=1))
    )
    assert twice.sigma == pytest.approx([2 * np.sqrt(2) * twice.diagram.privacy.multiplier] * 2)


def test_feedback_from_a_delayed_port_is_no_loop_and_a_true_one_is():
    split = dp.Subsystem(
        "Split",
        {"gain": dp.Gain(K=0.5), "delay": dp.Delay(x0=0)},
        ["in -> gain -> now", "in -> delay -> later"],
        inputs=["in", "unused"],
        outputs=["now", "later"],
    )
    built = diagram(
        "one -> add.in1", "add -> s.in", "s.now -> out", s=split(), add=dp.Sum(), one=dp.Constant(value=1)
    )
    assert dp.plan(built.wire("s.later -> add.in2")).signals["out"].width == 1
    with pytest.raises(dp.InputError, match=r"algebraic loop(.|\n)*s.gain.in -> s.gain.out"):
        dp.plan(built.wire("s.now -> add.in2"))


def test_a_leak_through_a_subsystem_is_refused():
    through = dp.Subsystem("Through", {}, ["in -> out"])
    with pytest.raises(dp.PrivacyError):
        plan("plant.y -> s -> out", s=through())
    with pytest.raises(dp.InputError, match="algebraic loop"):
        plan("s -> s -> out", s=through())


@pytest.mark.parametrize(
    ("wires", "block", "words"),
    [
        (["e.now -> out"], ESTIMATOR(D="ones"), "nothing is wired to e.y"),
        (["plant.y -> e.y", "e.now -> out"], ESTIMATOR(), "needs D"),
        (["plant.y -> e.y", "e.now -> out"], ESTIMATOR(D=1, prat=1), "Did you mean 'part'"),
        (["plant.y -> e.y", "e.now -> out"], ESTIMATOR(D=[1, 1]), "'e.first.mix', D: is 1x2"),
        (["plant.y -> e -> out"], dp.Subsystem("Empty", {}, [])(), "inside its subsystem"),
        (["plant.y -> e -> out"], STAGE, "Call it"),
    ],
)
def test_mistakes(wires, block, words):
    with pytest.raises(dp.InputError, match=words):
        plan(*wires, e=block)


def test_subsystems_are_saved_and_included(tmp_path):
    built = diagram("plant.y -> e.y", "e.now -> total -> out", e=ESTIMATOR(D=[1, 2, 3]))
    (tmp_path / "lib").mkdir()
    dp.save(built, tmp_path / "lib" / "saved.yaml")
    assert predicted(tmp_path / "lib" / "saved.yaml") == [dp.plan(built).predicted]
    written(tmp_path / "lib", "include: [saved.yaml, all.yaml, ../s.yaml]", "all.yaml")
    text = altered(
        ("blocks:", "include: [lib/all.yaml, lib/saved.yaml]\nblocks:"),
        ("Aggregator, D: {each: 1}}\n  noise:  {type: GaussianMechanism}", "Stage, weights: {each: 1}}"),
        ("mix -> noise\n  - noise", "mix"),
    )
    assert predicted(written(tmp_path, text)) == predicted(written(tmp_path, name="flat.yaml"))
    error = refusal(tmp_path / "s.yaml", {"mix.weights": "[1, 1, 1]"})
    assert (error.place.file.endswith("saved.yaml"), "'mix.mix', D" in error.cause) == (True, True)


def tower(levels, inner):
    lines = [
        "subsystems:",
        "  S0: {parameters: {m: 1}, blocks: {a: {type: Gain, K: m}}, wires: in -> a -> out}",
    ]
    lines += [f"  S{n + 1}: {{parameters: {{m: 1}}, {inner.replace('@', f'S{n}')}}}" for n in range(levels)]
    return altered(
        ("blocks:", "\n".join([*lines, "blocks:"])), ("Aggregator, D: {each: 1}", f"S{levels}, m: [1]")
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (tower(18, "blocks: {a: {type: @}, b: {type: @}}, wires: in -> a -> b -> out"), "too many blocks"),
        (tower(500, "blocks: {a: {type: @}}, wires: in -> a -> out"), "nested too deeply"),
        (
            tower(9, f"blocks: {{a: {{type: @, m: [{'m, ' * 200}]}}}}, wires: in -> a -> out"),
            "too many values",
        ),
        (tower(2, "blocks: {a: {type: S2}}, wires: in -> a -> out"), "contains itself"),
    ],
    ids=range(4),
)
def test_subsystems_that_explode_are_refused(tmp_path, text, words):
    assert words in str(refusal(written(tmp_path, text)))
