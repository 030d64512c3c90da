import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpblocks as dp
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.graphs.topology.ports import Port

from support.cases.small_diagrams import PRIVACY, TAIL, K, diagram
from support.oracles.exact_moments import responses

NOISY_SUM = "plant.y -> mix -> noise -> out"


def test_a_disturbance_drives_identical_agents_alike():
    groups = [{"count": 3, "B": 2, "E": [1, -1]}, {"B": 1}]
    blocks = {
        "plant": dp.Agent(A=0.5, C=1, W=0, V=0, P0=0, rho=1, agents=groups),
        "u": dp.Constant(value=1),
        "d": dp.Constant(value=[10, 4]),
    }
    x = responses(dp.plan(dp.Diagram(blocks, ["u -> plant.u", "d -> plant.d"])).program, 3)[
        Port("plant", "x")
    ]
    assert_allclose(x[:, 0], np.outer([0, 1, 1.5], [8, 8, 8, 1]))


def test_a_continuous_model_and_an_assumed_one_are_sampled():
    def predicted(continuous):
        def model(a):
            F = np.exp(2 * a)
            return {"A": a, "W": 0.3} if continuous else {"A": F, "W": 0.3 * (F**2 - 1) / (2 * a)}

        plant = dp.Agent(count=4, C=1, V=0.1, rho=1, continuous=continuous, **model(-0.1))
        built = diagram(
            f"plant.y -> noise -> {TAIL}", plant=plant, filter=dp.KalmanFilter(assume=model(-0.4))
        )
        return dp.plan(dp.Diagram(built.blocks, built.wires, PRIVACY, sample_time=2)).predicted

    assert predicted(True) == pytest.approx(predicted(False), rel=1e-10)


def test_a_continuous_state_space_has_the_exact_step_response():
    system = control.ss([[0, 1], [-4, -0.5]], [[0], [4]], [[1, 0]], 0.1)
    block = dp.StateSpace(A=system.A, B=system.B, C=system.C, D=system.D, continuous=True)
    program = dp.plan(dp.Diagram({"r": dp.Step(), "g": block}, "r -> g", sample_time=0.25)).program
    expected = control.step_response(system, 0.25 * np.arange(20)).outputs
    assert_allclose(responses(program, 20)[Port("g", "out")][:, 0, 0], expected, rtol=1e-10)


def test_agents_of_different_adjacency_are_not_merged():
    block = dp.Agent(A=0.5, C=1, W=1, V=1, rho=1, count=2, agents=[{}, {"adjacency": "events"}])
    roster = block.roster(Scope())
    assert roster.adjacencies == ("energy", "events")
    assert roster.population.kinds().tolist() == [0, 0, 1, 1]
    assert roster.population.events.tolist() == [False, False, True, True]


def test_agents_with_no_model_get_their_noise_but_are_not_simulated(tmp_path):
    plant = dp.Agent(count=3, measurements=2, rho=2)
    built = diagram(NOISY_SUM, plant=plant, mix=dp.Aggregator(D={"each": [[1, 0], [0, 1]]}))
    plan = dp.plan(built)
    assert (plan.signals["plant.y"].width, plan.predicted) == (6, None)
    assert_allclose(plan.sigma, [2 * K] * 2)
    with pytest.raises(dp.InputError, match=r"'plant'.*no model.*simulated"):
        dp.run(built, tmp_path / "log.h5")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rho": None}, "no rho is given"),
        ({"A": 1}, "no C or W or V"),
        ({"adjacency": "event"}, "Did you mean 'events'"),
        ({"agents": [{"measurements": 0}]}, "agents #1, measurements"),
        ({"A": 1, "C": 1, "W": 1, "V": 1, "measurements": 2}, "C has 1 row"),
        ({"A": 1, "C": 1, "W": 1, "V": 1, "agents": [{"continuous": "yes"}]}, "true or false"),
        ({"A": 1e4, "C": 1, "W": 1, "V": 1, "continuous": True}, "overflows"),
    ],
)
def test_mistakes_are_named(parameters, message):
    with pytest.raises(dp.InputError, match=message):
        dp.plan(diagram("plant.y -> noise -> out", plant=dp.Agent(**{"rho": 1, **parameters})))


def test_received_marks_the_reports_that_arrived():
    plant = dp.Agent(count=4, A=0, C=[[1], [2]], W=1, V=1, rho=1)
    program = dp.plan(
        diagram("plant.y -> link -> noise -> out", plant=plant, link=dp.Dropout(probability=0.7))
    ).program
    signals = responses(program, 2)
    received, sent = signals[Port("link", "received")], signals[Port("plant", "y")]
    assert set(received.ravel()) == {0, 1}
    assert (received[..., ::2] == received[..., 1::2]).all()
    assert (signals[Port("link", "out")] == received * sent).all()
