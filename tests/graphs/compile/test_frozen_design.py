"""A plan is a frozen value, and its stored arrays give the same design back with no solver."""

import gc
import pickle
from types import FunctionType, ModuleType

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.block import NOISE
from dpblocks.graphs.compile import compiler
from dpblocks.graphs.compile.compiler import compile_stored
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.privacy.mechanism import noise_of

from support.cases.small_diagrams import TAIL, agents, diagram, plan, scipy_error
from support.cases.varied_diagrams import varied_diagram

TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"
ALIKE = {"A": 0.7, "C": 1, "W": 2, "V": 1, "rho": 1}
TWO_CLASSES = dp.Agent(
    **ALIKE, agents=[{"count": 3, "name": "a"}, {"count": 4, "A": 0.2, "rho": 2, "name": "b"}]
)
EVENTS = dp.Agent(**ALIKE, count=4, adjacency="events")
GROUPS = {"groups": {"first": ["a"], "all": ["a", "b"]}}
STORED = {
    "distinct": diagram(TWO_STAGE),
    "classes": diagram(TWO_STAGE, plant=TWO_CLASSES),
    "individual": diagram(TWO_STAGE, plant=TWO_CLASSES, mix=dp.Aggregator(D="optimal", individual=0.3)),
    "only_individual": diagram(TWO_STAGE, plant=TWO_CLASSES, mix=dp.Aggregator(D="ones", individual=1)),
    "missing": diagram(TWO_STAGE, plant=TWO_CLASSES, mix=dp.Aggregator(D="optimal", missing=0.1)),
    "named": diagram(TWO_STAGE, plant=TWO_CLASSES, mix=dp.Aggregator(D=GROUPS, individual=0.2)),
    "memory": diagram(TWO_STAGE, plant=EVENTS, mix=dp.Aggregator(D="optimal", memory=1)),
    "memory_individual": diagram(
        TWO_STAGE, plant=EVENTS, mix=dp.Aggregator(D="optimal", memory=1, individual=0.2)
    ),
    "input_perturbation": diagram(f"plant.y -> noise -> {TAIL}", plant=TWO_CLASSES),
    "horizon": diagram(TWO_STAGE, horizon=4),
}


def stored_arrays(found):
    return found.designed_matrices, {"noise": np.array(noise_of(found.program, "noise"))}


def modules_of_all_in(root):
    """The modules whose classes or functions a value holds, in its attributes and in closures."""
    seen, pending, modules = {}, [root], set()
    while pending:
        value = pending.pop()
        if id(value) in seen or isinstance(value, type | ModuleType):
            continue
        seen[id(value)] = value
        if isinstance(value, FunctionType):
            modules.add(value.__module__)
            pending += [*(value.__closure__ or ()), value.__defaults__]
        else:
            modules.add(type(value).__module__)
            pending += gc.get_referents(value)
    return {name for name in modules if name}


def holds_a_pass(value):
    return any(name.startswith("dpblocks.graphs.passes") for name in modules_of_all_in(value))


def test_nothing_of_the_compiler_can_be_reached_from_a_plan():
    blocks = {"link": dp.Dropout(probability=0.1), "smooth": dp.AdaptiveFilter()}
    diagrams = [
        *(varied_diagram(seed) for seed in range(12)),
        diagram(f"plant.y -> noise -> link -> {TAIL}", "link.received -> filter.received", **blocks),
        diagram("plant.y -> noise -> smooth -> out", **blocks),
        diagram(f"plant.y -> noise -> {TAIL}", plant=dp.Agent(**ALIKE | {"A": 1, "W": 0})),
        *dp.load("tracking").topologies.values(),
    ]
    for one in diagrams:
        found = dp.plan(one)
        found.arrays(), found.program.residual, found.expected_by_step(2)
        assert not holds_a_pass(found)


def test_a_context_in_a_closure_would_be_noticed():
    context = object.__new__(Context)
    assert holds_a_pass({"terms": [lambda: context]})


@pytest.mark.parametrize("count", [3, 5000])
def test_its_arrays_cannot_be_written_to(count):
    found = plan(TWO_STAGE, plant=dp.Agent(**ALIKE, count=count))
    for program in (found.folded, found.program):
        for array in (
            program.parts["mix"].terms[0]["out", "in"].base,
            program.parts["noise"].terms[0]["out", NOISE].base,
            program.parts["plant"].initial.mean,
        ):
            with pytest.raises(ValueError, match="read-only"):
                array *= 2
    found.sigma[:], found.D[:] = 0, 0
    assert found.sigma.all()
    assert found.D.all()


def test_a_users_array_is_copied_and_stays_writable():
    gain = np.eye(3)

    class Own(dp.Block):
        def matrices(self, site):
            return [{("out", "in"): gain}]

    found = plan("plant.y -> own -> noise -> out", own=Own())
    gain *= 100
    np.testing.assert_array_equal(found.program.parts["own"].terms[0]["out", "in"].dense(), np.eye(3))


def test_a_design_that_is_only_read_is_never_unfolded():
    found = plan(TWO_STAGE, plant=dp.Agent(**ALIKE, count=100_000))
    found.arrays(1000), found.signals, found.expected_by_step(3), found.guarantee.groups
    assert "program" not in vars(found)
    assert max(max(part.widths.values()) for part in found.folded.parts.values()) <= 4


def test_a_plan_that_is_sent_to_a_worker_is_the_same():
    found = plan(TWO_STAGE, plant=TWO_CLASSES)
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_equal(copy.arrays(), found.arrays())
    np.testing.assert_array_equal(copy.expected_by_step(5), found.expected_by_step(5))


@pytest.mark.parametrize("name", STORED)
def test_stored_arrays_give_the_same_design_with_no_solver(name, monkeypatch):
    first = dp.plan(STORED[name])
    matrices, sigmas = stored_arrays(first)
    for solver in ("solve", "best_share", "with_memory"):
        monkeypatch.setattr(f"dpblocks.graphs.passes.aggregator.design.{solver}", None)
    again = compile_stored(STORED[name], matrices, sigmas)
    assert again.designed_matrices.keys() == matrices.keys()
    for key, matrix in matrices.items():
        np.testing.assert_allclose(again.designed_matrices[key], matrix, rtol=1e-14)
    np.testing.assert_array_equal(again.sigma, sigmas["noise"])
    assert again.predicted == pytest.approx(first.predicted, rel=1e-9)
    assert again.guarantee.mu == pytest.approx(first.guarantee.mu, rel=1e-9)
    # Identical agents stay folded, so a release that could begin can also go on.
    assert {key: part.widths for key, part in again.folded.parts.items()} == {
        key: part.widths for key, part in first.folded.parts.items()
    }
    assert again.channels("mix" if matrices else "noise", "out").names == first.channels("noise", "out").names


def test_the_stored_numbers_are_used_even_if_they_are_not_the_best():
    D, sigma = np.array([[0.5, 0.1, 1], [0, 0.2, -1]]), np.array([3.0, 5.0])
    found = compile_stored(diagram(TWO_STAGE), {"mix": D}, {"noise": sigma})
    assert found.predicted == pytest.approx(scipy_error(D, sigma))
    mu = np.linalg.norm(D / sigma[:, None], axis=0) * found.populations["plant"].rho
    np.testing.assert_allclose(found.guarantee.agents["plant"], mu)


def test_a_stored_array_may_tell_identical_agents_apart():
    alike = diagram(f"plant.y -> noise -> {TAIL}", plant=dp.Agent(**ALIKE, count=3))
    found = compile_stored(alike, {}, {"noise": np.array([2.0, 4.0, 2.0])})
    np.testing.assert_allclose(found.guarantee.agents["plant"], [0.5, 0.25, 0.5])


@pytest.mark.parametrize("name", ["classes", "individual", "memory"])
def test_the_check_has_the_last_word_on_stored_arrays(name):
    matrices, sigmas = stored_arrays(dp.plan(STORED[name]))
    with pytest.raises(dp.PrivacyError, match="overspent"):
        compile_stored(STORED[name], matrices, {"noise": sigmas["noise"] * 0.999})
    with pytest.raises(dp.PrivacyError, match="overspent"):
        compile_stored(STORED[name], matrices | {"mix": matrices["mix"] * 1.01}, sigmas)


ROW, ONE = np.full((1, 3), 0.1), np.full(1, 9.0)


@pytest.mark.parametrize(
    ("mix", "matrices", "sigmas", "words"),
    [
        ({}, {}, {}, "no D for this block"),
        ({}, {"mix": ROW[:, :2]}, {}, r"shape \(1, 2\), and the input has 3"),
        ({}, {"mix": ROW[0]}, {}, r"shape \(3,\)"),
        ({}, {"mix": ROW * np.nan}, {}, "'mix' is not finite"),
        ({}, {"mix": ROW, "total": ROW}, {}, "'total', which is not designed"),
        ({}, {"mix": ROW, "mix/A": ROW}, {}, "'mix/A', which is not designed"),
        ({}, {"mix": ROW}, {"filter": ONE}, "no GaussianMechanism"),
        ({}, {"mix": ROW}, {"noise": np.ones(2)}, "for each of 1 channel"),
        ({}, {"mix": ROW}, {"noise": -ONE}, "0 or more"),
        ({"memory": 1}, {"mix": ROW, "mix/A": np.eye(1) / 2}, {}, "not all there"),
        ({"D": "ones", "individual": 0.5}, {"mix": np.vstack([ROW, ROW])}, {}, "2 row.* the diagram has 1"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(mix, matrices, sigmas, words):
    blocks = {"mix": dp.Aggregator(**{"D": "optimal"} | mix), "plant": agents(adjacency="events")}
    with pytest.raises(dp.InputError, match=f"stored design does not fit this diagram: .*{words}"):
        compile_stored(diagram(TWO_STAGE, **blocks), matrices, sigmas)


def test_a_release_compiles_once(monkeypatch, tmp_path):
    plans, plan_of = [], compiler.plan_of
    monkeypatch.setattr(compiler, "plan_of", lambda *given: plans.append(plan_of(*given)) or plans[-1])
    for day in (1, 2):
        dp.Release(STORED["individual"], state=tmp_path / "state").step(np.ones(7), day)
        assert len(plans) == day
