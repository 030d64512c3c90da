"""The paper's examples, against values computed independently with SciPy and CVXPY."""

import numpy as np
import pytest

import dpblocks as dp

EXACT = {"privacy.calibration": "exact"}


def planned(name, topology, settings=None):
    return dp.plan(dp.load(name, settings or {}).topologies[topology])


@pytest.mark.parametrize(
    ("name", "settings", "two_stage", "input_perturbation"),
    [
        ("scalar", {}, 650.07297, 6235.0118),
        ("scalar", {"n": 1_000_000}, 968_579.09, 62_350_118),
        ("surveillance", {}, 160.0152, 776.99970),
        ("surveillance", EXACT, 103.6783, 440.86445),
        ("surveillance", {"delay_variance": 1e-4}, 153.1842, 771.18893),
        ("surveillance", {"delay_variance": 0}, 153.1794, 771.18504),
        ("lqg", {}, 1.3743746, 2.1711106),
        ("lqg", EXACT, 0.9758672, 1.5109631),
        ("time_varying_filter", {}, 2.0565478, 2.5522976),
        ("time_varying_lqg", {}, 4.2576205, 4.4690735),
        ("fleet", {"n": 10}, 0.6698336, 0.8962154),
        ("fleet", {"n": 20}, 1.1792556, 1.8446899),
        ("fleet", {"n": 100}, 4.5081, 9.5919107),
    ],
)
def test_both_architectures(name, settings, two_stage, input_perturbation):
    aggregated = planned(name, "two_stage", settings)
    assert aggregated.predicted == pytest.approx(two_stage, rel=1e-4)
    assert planned(name, "input_perturbation", settings).predicted == pytest.approx(
        input_perturbation, rel=1e-6
    )
    if aggregated.designs:
        assert aggregated.predicted * (1 - 1e-4) <= aggregated.lower_bound <= two_stage * (1 + 1e-5)


def test_a_million_hospitals_of_four_kinds():
    scenario = dp.load("surveillance")
    hospitals = scenario.topologies["two_stage"].blocks["hospitals"]
    many = hospitals.assuming({"agents": [{**group, "count": 250_000} for group in hospitals.agents]})
    plans = {name: dp.plan(diagram.add(hospitals=many)) for name, diagram in scenario.topologies.items()}
    assert plans["two_stage"].predicted == pytest.approx(2_945_089, rel=1e-4)
    assert plans["input_perturbation"].predicted == pytest.approx(64_749_975, rel=1e-6)
    assert plans["output_perturbation"].sigma == pytest.approx(
        planned("surveillance", "output_perturbation").sigma
    )


def test_output_perturbation_and_no_privacy():
    found = planned("surveillance", "output_perturbation")
    assert found.predicted == pytest.approx(1661.693, rel=1e-6)
    assert found.sigma / found.diagram.privacy.multiplier == pytest.approx([19.31947], rel=1e-6)
    bare = found.diagram.rewire("infectious -> out", private=False)
    assert dp.plan(bare).predicted == pytest.approx(35.339436, rel=1e-6)
    assert planned("lqg", "no_privacy").predicted == pytest.approx(0.4890772, rel=1e-6)


def test_the_scalar_example_from_the_updated_estimate():
    diagrams = dp.load("scalar").topologies.values()
    found = [dp.plan(diagram.rewire("filter -> total")).predicted for diagram in diagrams]
    assert found == pytest.approx([600.07297, 6185.0118], rel=1e-6)


@pytest.mark.parametrize(("name", "shape"), [("lqg", (4, 10)), ("surveillance", (6, 24))])
def test_the_aggregator_has_few_rows_and_sensitivity_one(name, shape):
    found = planned(name, "two_stage")
    assert found.D.shape[0] <= shape[0]
    assert found.D.shape[1] == shape[1]
    rho, width = (1, 1) if name == "lqg" else (np.sqrt(3), 2)
    norms = [rho * np.linalg.norm(block, 2) for block in np.hsplit(found.D, shape[1] // width)]
    assert found.sigma == pytest.approx(found.diagram.privacy.multiplier * max(norms), rel=1e-12)
    assert max(norms) == pytest.approx(1)
