"""The caveats of a guarantee, and how blocks that are not plain matrices are treated before the noise."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port

from support.cases.small_diagrams import RHO, TAIL, K, agents, plan
from support.cases.varied_diagrams import varied_diagram
from support.oracles.true_mu import true_mu

PLAIN = f"plant.y -> noise -> {TAIL}"


class Halved(dp.Block):
    gain_bound = 0.5

    def output(self, step, port):
        return np.tanh(step.input) / 2


class Ticker(dp.Block):
    public_outputs = ("out",)

    def output(self, step, port):
        return np.full_like(step.input, step.t)


class Undecided(dp.Block):
    def matrices(self, site):
        return None


def test_a_plain_diagram_has_no_caveat_and_each_group_has_its_rho():
    found = plan(PLAIN).guarantee
    assert (found.caveats, found.adjacency) == ((), "energy")
    assert [group.rho for group in found.groups] == [(rho, rho) for rho in RHO]


@pytest.mark.parametrize(
    ("wires", "blocks", "words"),
    [
        (["plant.y -> noise -> out", "meter.y -> plant.u"], {"plant": agents(B=1)}, "an agent of 'meter'"),
        (["plant.y -> noise -> out", "meter.x -> plant.d"], {"plant": agents(E=1)}, "plant.d is private"),
        ([PLAIN, "weather -> plant.d"], {"plant": agents(E=1)}, "share the disturbance 'weather'"),
        (["plant.y -> halved -> noise -> out"], {}, "gain_bound of 0.5 that 'halved' declares"),
        (["plant.y -> ticker -> out"], {"ticker": Ticker()}, "ticker.out depending on no input"),
    ],
)
def test_what_the_guarantee_leaves_out_is_a_caveat_and_a_note(wires, blocks, words):
    meter = dp.Agent(A=0.5, C=1, W=1, V=1, rho=1)
    found = plan(*wires, meter=meter, weather=dp.Noise(covariance=1), halved=Halved(), **blocks)
    (caveat,) = found.guarantee.caveats
    assert words in caveat
    assert caveat in found.notes


def test_a_score_reads_the_true_state_and_publishes_nothing():
    wires = (PLAIN, "total -> score", "plant.x -> truth -> score.target")
    found = plan(*wires, score=dp.Score(), truth=dp.Readout(L="ones"))
    assert found.guarantee.mu == pytest.approx(1 / K)
    assert found.signals["truth"].status == "private"


def test_which_reports_arrived_is_public_unless_a_subclass_decides_it():
    class Choosy(dp.Dropout):
        def output(self, step, port):
            return 1.0 * (step.input > 0)

    wires = ("plant.y -> link", "link.received -> out")
    assert plan(*wires, link=dp.Dropout(probability=0.1)).guarantee.mu == 0
    with pytest.raises(dp.PrivacyError, match="without noise"):
        plan(*wires, link=Choosy(probability=0.1))


@pytest.mark.parametrize(
    ("wires", "blocks"),
    [
        (["plant.y -> total -> it -> noise"], {"it": dp.PID(P=1, D=1, upper=1)}),
        (["plant.y -> total -> it -> noise"], {"it": dp.PID(P=1, I=1)}),
        (["plant.y -> total -> it -> noise"], {"it": dp.AdaptiveFilter()}),
        (["plant.y -> it -> noise"], {"it": Undecided()}),
        (["plant.y -> it -> noise"], {"it": dp.ExtendedKalmanFilter()}),
        (
            ["plant.y -> link -> it -> noise", "link.received -> it.received"],
            {"it": dp.KalmanFilter(), "link": dp.Dropout(probability=0.1)},
        ),
    ],
)
def test_a_block_with_no_bounded_gain_is_refused_before_the_noise(wires, blocks):
    with pytest.raises(dp.PrivacyError, match=r"sensitivity|no bound"):
        plan(*wires, "noise -> out", **blocks)


@pytest.mark.parametrize("adjacency", ["energy", "events"])
@pytest.mark.parametrize(
    ("chain", "plant"),
    [
        ("total -> pid", {}),
        ("filter -> total", {"P0": 1e6}),
        (
            "filter -> total",
            {"agents": [{"A": 1, "W": 0, "V": 1, "rho": 1}, {"A": 0.5, "W": 1, "V": 1, "rho": 1}]},
        ),
    ],
)
def test_a_linear_controller_or_a_filter_with_a_vague_start_keeps_the_stated_mu(chain, plant, adjacency):
    found = plan(
        f"plant.y -> {chain} -> noise -> out",
        plant=agents(adjacency=adjacency, **plant),
        pid=dp.PID(P=1, D=2),
    )
    mu = true_mu(found, 60, [Port("noise", "out")])["plant"]
    assert (mu <= found.guarantee.agents["plant"] * (1 + 1e-9)).all()
    assert mu.max() > 0.99 * found.guarantee.mu


@pytest.mark.parametrize("seed", range(12))
def test_no_pair_beats_the_stated_mu_outside_the_papers_model(seed):
    wired = varied_diagram(seed, before=None, filter=None, use=[None, "lqg", "pid"][seed % 3])
    found = dp.plan(wired)
    seen = [Port(name, "out") for name in found.privacy_flow.released]
    excess = max(
        one.excess for one in found.guarantee.drawings.values()
    )  # this observer knows no agent's noise
    mu = true_mu(found, 4, seen)["plant"] * excess
    assert mu == pytest.approx(found.guarantee.agents["plant"], rel=1e-7)
