"""Which metric a diagram has, and which claims are made about it."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library.score import Score
from dpblocks.graphs.compile.compiler import best_possible

from support.cases import own_blocks
from support.cases.small_diagrams import RHO, TAIL, K, agents, diagram, plan, scipy_error
from support.oracles.exact_moments import mean_square_by_step, responses

TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"
TRACKING = (
    "plant.y -> mix -> noise -> filter -> total -> error.in2",
    "wanted -> error.in1",
    "error -> law -> out -> plant.u",
    "out -> filter.u",
)
SCORED = ("plant.x -> drawn -> score", "wanted -> score.target")
LAWS = {
    "pi": dp.StateSpace(A=1, B=1, C=0.01, D=0.03),
    "proportional": dp.Gain(K=0.03),
    "unit gain at zero frequency": dp.StateSpace(A=0.99, B=0.01, C=1),
    "own code": own_blocks.squashed(dp.Delay)(),
}


def tracking(law, *wires):
    blocks = {"error": dp.Sum(signs="+-"), "wanted": dp.Constant(value=10), "drawn": dp.Readout(L="ones")}
    return plan(*TRACKING, *wires, plant=agents(B=0.1), law=law, score=Score(), **blocks)


@pytest.mark.parametrize("law", LAWS)
def test_a_published_control_implies_no_metric(law):
    found = tracking(LAWS[law])
    assert (found.metric, found.predicted, found.lower_bound) == (None, None, None)
    assert any("no metric" in note and "Score" in note for note in found.notes)
    assert pytest.approx(plan(TWO_STAGE).D, abs=1e-3) == found.D


@pytest.mark.parametrize("law", LAWS)
def test_a_control_is_no_estimate_even_with_an_actuator_after_it(law):
    wires = (*TRACKING[:2], "error -> law -> out -> actuator -> plant.u", "actuator -> filter.u")
    blocks = {"error": dp.Sum(signs="+-"), "wanted": dp.Constant(value=10), "actuator": dp.Gain(K=0.5)}
    assert plan(*wires, plant=agents(B=0.1), law=LAWS[law], **blocks).metric is None


def test_there_is_no_bound_where_the_aggregate_disturbs_what_another_filter_estimates():
    wires = (TWO_STAGE, "total -> half -> others.u", "others.y -> noise2 -> filter2 -> out2")
    blocks = {
        "others": dp.Agent(A=0.5, B=1, C=1, W=0.1, V=0.1, rho=1),
        "filter2": dp.KalmanFilter(),
        "half": dp.Gain(K=0.5),
    }
    told, untold = plan(*wires, "half -> filter2.u", **blocks), plan(*wires, **blocks)
    assert told.lower_bound == pytest.approx(told.predicted, rel=1e-4)
    assert untold.lower_bound is None
    assert any("filter2.u" in note for note in untold.notes)


def test_a_score_names_the_tracking_error():
    found = tracking(LAWS["pi"], *SCORED)
    signals = responses(found.program, 30)
    error = signals["plant", "x"].sum(axis=2) - 10
    by_hand = error[:, 0] ** 2 + ((error[:, 1:] - error[:, :1]) ** 2).sum(axis=1)
    assert found.metric == "score"
    assert found.expected_by_step(30) == pytest.approx(by_hand)
    assert found.predicted == pytest.approx(found.expected_by_step(3000)[-1])
    assert found.lower_bound is None
    assert pytest.approx(plan(TWO_STAGE).D, abs=1e-3) == found.D


def test_an_anti_windup_loop_is_told_that_it_has_no_metric():
    found = plan(
        *TRACKING[:2],
        "error -> slow -> add.in1",
        "add -> integrator -> clip -> out -> plant.u",
        "out -> filter.u",
        "clip -> excess.in1",
        "integrator -> excess.in2",
        "excess -> add.in2",
        plant=agents(B=0.1),
        error=dp.Sum(signs="+-"),
        wanted=dp.Step(at=5, after=10),
        slow=dp.Gain(K=0.01),
        add=dp.Sum(),
        integrator=dp.StateSpace(A=1, B=1, C=1),
        clip=dp.Saturation(lower=-1, upper=1),
        excess=dp.Sum(signs="+-"),
    )
    assert found.metric is None
    assert "There is no metric" in found.notes[0]


def test_an_estimate_that_a_controller_reads_is_still_scored_when_it_is_published():
    found = tracking(LAWS["pi"], "total -> out2")
    assert (found.metric, found.predicted) == ("mse", pytest.approx(plan(TWO_STAGE).predicted))


@pytest.mark.parametrize(
    ("after", "has_metric"),
    [
        (dp.StateSpace(A=0.5, B=0.5, C=1), True),
        (dp.Delay(steps=3), True),
        (dp.Saturation(lower=0), True),
        (dp.StateSpace(A=1, B=1, C=1), False),
        (dp.StateSpace(A=0, B=1, C=-1, D=1), False),
        (dp.StateSpace(A=2, B=-1, C=1), False),
        (own_blocks.squashed(dp.Gain)(K=3), False),
    ],
    ids=["smoother", "delay", "floor", "integrator", "difference", "unstable", "subclass of a gain"],
)
def test_only_a_block_that_follows_its_input_keeps_the_metric(after, has_metric):
    found = plan("plant.y -> mix -> noise -> filter -> total -> after -> out", after=after)
    assert (found.metric, found.lower_bound) == ("mse" if has_metric else None, None)
    assert any("'after'" in note for note in found.notes)


def test_scores_add_up_and_weigh_the_design():
    L = [[1, 1, 1], [1, -1, 0]]
    blocks = {"pair": dp.Readout(L=L), "true_pair": dp.Readout(L=L), "score": Score(weight={"diag": [4, 9]})}
    wires = (
        "filter -> pair -> score",
        "plant.x -> true_pair -> score.target",
        "filter -> all",
        "plant.x -> all.target",
    )
    found = plan(TWO_STAGE, *wires, all=Score(weight=0.25), **blocks)
    weights = np.vstack([np.diag([2, 3]) @ L, np.eye(3) / 2])
    assert found.predicted == pytest.approx(scipy_error(found.D, K, weights))
    same = plan(TWO_STAGE, total=dp.Readout(L=weights))
    assert (found.predicted, found.lower_bound) == pytest.approx((same.predicted, same.lower_bound), rel=2e-4)


def test_a_score_counts_every_one_of_identical_agents_and_publishes_nothing():
    plant = dp.Agent(count=4, A=0.6, C=1, W=0.32, V=1, rho=1)
    found = plan(f"plant.y -> noise -> {TAIL}", "plant.x -> score", plant=plant, score=Score(weight=2))
    assert found.predicted == pytest.approx(4 * 2 * 0.32 / (1 - 0.36))
    assert found.expected_by_step(4) == pytest.approx(mean_square_by_step(found.program, 4))
    assert found.signals["plant.x"].status == "private"


def test_a_score_of_unlike_widths_is_refused():
    with pytest.raises(dp.InputError, match=r"'in' has 3 .* 'target' has 1"):
        plan(TWO_STAGE, "filter -> score", "total -> score.target", score=Score())


@pytest.mark.parametrize("name", ["plant", "mix", "filter", "total", "out"])
@pytest.mark.parametrize("subclass", [own_blocks.squashed, own_blocks.renamed])
def test_a_subclass_keeps_the_claims_only_if_it_changes_nothing(name, subclass):
    usual = diagram(TWO_STAGE)
    block = usual.blocks[name]
    changed = usual.add(**{name: subclass(type(block))(**vars(block))})
    if subclass is own_blocks.renamed:
        assert dp.plan(changed).lower_bound == pytest.approx(dp.plan(usual).lower_bound)
    elif name == "mix":
        with pytest.raises(dp.PrivacyError, match="'mix' is unknown"):
            dp.plan(changed)
    else:
        found = dp.plan(changed)
        assert (found.predicted, found.lower_bound) == (None, None)
        assert any(f"'{name}'" in note for note in found.notes)


@pytest.mark.parametrize(
    "held",
    [
        {"memory": dp.StateSpace(A=1, B=1, C=1, x0=5), "source": dp.Constant(value=0)},
        {"memory": dp.StateSpace(A=1, B=1, C=1), "source": dp.Step(at=5, before=1, after=0)},
    ],
    ids=["its first state", "a transient"],
)
def test_no_limit_is_predicted_where_an_integrator_remembers_the_start(held):
    found = plan(f"plant.y -> noise -> {TAIL}", "source -> memory -> score", score=Score(), **held)
    assert found.expected_by_step(20)[-1] == pytest.approx(25)
    assert found.predicted is None
    assert "'memory'" in found.notes[0]


def test_a_known_offset_costs_no_claim():
    blocks = {"add": dp.Sum(), "offset": dp.Constant(value=[1, 2, 3])}
    found = plan("plant.y -> add.in1", "offset -> add.in2", f"add -> mix -> noise -> {TAIL}", **blocks)
    assert found.lower_bound == pytest.approx(plan(TWO_STAGE).lower_bound)


@pytest.mark.parametrize(
    "blocks",
    [
        {"mix": dp.Aggregator(D=[["(t + 1) % 2", "t % 2 / 2", 2]]), "horizon": 5},
        {"mix": dp.Aggregator(D=10 * np.diag(1 / RHO)), "noise": dp.GaussianMechanism(sigma=10 * K)},
        {"mix": own_blocks.weakened(dp.Aggregator)(D="ones")},
    ],
    ids=["varies in time", "fixed sigma", "subclass"],
)
def test_a_matrix_outside_the_family_is_held_against_no_bound(blocks):
    assert plan(TWO_STAGE, **blocks).predicted > 0
    assert best_possible(diagram(TWO_STAGE, **blocks)) is None


def test_ignoring_an_agent_can_free_budget_so_there_is_no_bound_without_shares():
    wires = ("plant.y -> first -> noise2 -> out2", "plant.y -> mix -> noise -> filter -> total -> out")
    blocks = {"first": dp.Select(agents=[1]), "total": dp.Readout(L=[0, 1, 0])}
    found = plan(*wires, mix=dp.Aggregator(D=[1e-9, 0.5, 0]), **blocks)
    assert plan(*wires, mix=dp.Aggregator(D=[0, 0.5, 0]), **blocks).predicted < 0.99 * found.predicted
    assert plan(*wires, **blocks).lower_bound is None
    shares = {"noise": dp.GaussianMechanism(share=0.5), "noise2": dp.GaussianMechanism(share=0.5)}
    assert plan(*wires, **blocks, **shares).lower_bound == pytest.approx(found.predicted, rel=1e-4)


@pytest.mark.parametrize(
    ("wires", "cause", "cure"),
    [
        (["plant.y -> mix -> noise -> out"], "no block estimates", "KalmanFilter"),
        (["plant.y -> mix -> noise -> filter", "noise -> out"], "'filter' is not published", "Wire 'filter'"),
        (
            ["plant.y -> mix -> noise -> filter", "filter.innovation -> out"],
            "is not published",
            "Wire 'filter'",
        ),
        (
            [f"plant.y -> link -> mix -> noise -> {TAIL}"],
            "'link' is not one",
            "link.received -> filter.received",
        ),
    ],
)
def test_the_advice_fits_the_diagram(wires, cause, cure):
    with pytest.raises(dp.InputError, match=cause) as refusal:
        plan(*wires, link=dp.Dropout(probability=0.1))
    assert cure in refusal.value.cure
