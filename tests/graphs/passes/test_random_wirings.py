import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.population import Population

from support.cases import small_diagrams
from support.cases.random_diagrams import random_diagram
from support.oracles.exact_moments import mean_square_by_step, responses
from support.oracles.true_mu import true_mu


@pytest.mark.parametrize("seed", range(40))
def test_expected_is_the_exact_mean_of_the_stepped_blocks(seed):
    plan = compile_diagram(random_diagram(seed, optimal=seed % 4 == 0))
    steps = 8 if plan.diagram.horizon is None else plan.diagram.horizon + 1
    exact = mean_square_by_step(plan.program, steps)
    assert plan.expected_by_step(steps) == pytest.approx(exact, rel=1e-8, abs=1e-12)
    limit = plan.expected_by_step(3000)[-1] if plan.diagram.horizon is None else exact.mean()
    assert plan.predicted == pytest.approx(limit, rel=1e-7)


@pytest.mark.parametrize("seed", range(40, 70))
def test_folding_identical_agents_changes_nothing(seed, monkeypatch):
    diagram = random_diagram(seed)
    folded = compile_diagram(diagram)
    monkeypatch.setattr(Population, "kinds", lambda self: np.arange(len(self)))
    plain = compile_diagram(diagram)
    assert folded.predicted == pytest.approx(plain.predicted, rel=1e-6)
    assert folded.guarantee.agents["plant"] == pytest.approx(plain.guarantee.agents["plant"], rel=1e-6)
    assert folded.arrays().keys() == plain.arrays().keys()
    for name, array in folded.arrays().items():
        assert array == pytest.approx(plain.arrays()[name], rel=1e-5, abs=1e-7), name


@pytest.mark.parametrize("seed", [seed for seed in range(70, 130) if random_diagram(seed).horizon])
def test_the_derived_filter_is_the_conditional_mean(seed):
    diagram = random_diagram(seed)
    program, steps = compile_diagram(diagram).program, diagram.horizon + 1
    signals = {port: values[:, 1:] - values[:, :1] for port, values in responses(program, steps).items()}
    (name,) = program.wiring.of_type(KalmanFilter)
    error = signals[Port("plant", "x")][-1] - signals[Port(name, "estimate")][-1]
    seen = np.hstack(signals[program.wiring.drivers[Port(name, "in")]])
    assert np.abs(error.T @ seen).max() < 1e-7 * np.abs(seen).max() ** 2 + 1e-9


@pytest.mark.parametrize("seed", range(130, 160))
def test_names_and_order_do_not_matter(seed):
    diagram = random_diagram(seed, linear=seed % 2 == 0)
    names = {name: f"b{len(diagram.blocks) - index}_" for index, name in enumerate(diagram.blocks)}

    def renamed(link):
        name, dot, port = link.partition(".")
        return names[name] + dot + port

    def key_of(renamed_key):
        block, slash, array = renamed_key.rpartition("/")
        return {new: old for old, new in names.items()}.get(block, "") + slash + array

    blocks = {names[name]: block for name, block in reversed(diagram.blocks.items())}
    wires = [" -> ".join(map(renamed, wire.split(" -> "))) for wire in reversed(diagram.wires)]
    first, second = map(
        compile_diagram, [diagram, type(diagram)(blocks, wires, diagram.privacy, diagram.horizon)]
    )
    if seed % 2 == 0:
        assert second.predicted == pytest.approx(float(first.predicted), rel=1e-9)
    assert first.arrays().keys() == {key_of(key) for key in second.arrays()}
    for key, array in second.arrays().items():
        if "/" in key:  # the others follow the order of the names
            assert array == pytest.approx(first.arrays()[key_of(key)], rel=1e-7, abs=1e-9), key
    assert first.guarantee.mu == pytest.approx(second.guarantee.mu, rel=1e-9)
    assert first.guarantee.epsilon <= diagram.privacy.epsilon


@pytest.mark.parametrize("seed", range(160, 200))
def test_no_adjacent_pair_beats_the_stated_mu(seed):
    plan = compile_diagram(random_diagram(seed, optimal=seed % 4 == 0))
    flow, horizon = plan.privacy_flow, plan.diagram.horizon
    seen = [*flow.published, *(Port(name, "out") for name in flow.released)]
    mu, stated = true_mu(plan, horizon + 1 if horizon else 20, seen)["plant"], plan.guarantee.agents["plant"]
    assert (mu <= stated * (1 + 1e-7)).all()
    assert mu == pytest.approx(stated, rel=1e-5 if horizon else 0.15)


def test_rounding_between_classes_of_unlike_size_does_not_stop_unfolding():
    kinds = [{"count": 25, "A": 0.9, "W": 0.1}, {"count": 5, "A": 0.97, "W": 0.3}]
    plant = dp.Agent(C=1, V=0.2, rho=1, agents=kinds)
    plan = small_diagrams.plan("plant.y -> filter -> total -> out", plant=plant, private=False)
    assert mean_square_by_step(plan.program, 3) == pytest.approx(plan.expected_by_step(3))
