"""Stability margins, against python-control and against the closed loop's own poles."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dpblocks as dp

from support.cases.small_diagrams import scalar_loop
from support.harness.cli import dpblocks, topologies

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("ignore:stability_margins")


def two_inputs(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)) * 0.7, rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    return scalar_loop().add(
        plant=dp.Agent(A=A, B=B, C=C, W=1, V=1, rho=0.1),
        mix=dp.Aggregator(D=np.eye(2)),
        lqr=dp.LQRGain(Q=1, R=1),
    )


def loop_of(plan, width=1):
    """L, for negative feedback."""
    return -dp.to_control(plan, ["plant.u"], ["out"])[:, :width]


def is_stable(L, factors):
    return abs(np.linalg.eigvals(L.A - L.B @ np.diag(factors) @ L.C)).max() < 1


def test_the_reference_values():
    found = dp.margins(scalar_loop())
    assert found.gain == pytest.approx((0.09781, 4.0524), rel=1e-4)
    assert (found.phase, found.modulus) == pytest.approx((70.05, 0.75323), rel=1e-4)
    assert found.notes == ()


def test_python_control_agrees_where_only_the_agents_input_is_opened():
    plan = dp.plan(scalar_loop())
    found, L = dp.margins(plan), -dp.to_control(plan, ["plant.u"], ["out"], minimal=True)[0, 0]
    L = control.minreal(control.tf(L), tol=1e-6, verbose=False)
    _, phase, modulus, *_ = control.stability_margins(L, method="poly")
    assert (found.phase, found.modulus) == pytest.approx((abs(phase), modulus), rel=1e-5)
    S = 1 / (1 + L(np.exp(1j * np.linspace(0, np.pi, 20_000))))
    assert found.disk == pytest.approx(1 / abs(S - 0.5).max(), rel=1e-6)
    # Cutting the signal also cuts the filter's copy, which is another loop.
    other = -dp.to_control(plan, ["out"], ["lqr"])[0, 0]
    assert abs(other(1j) - L(1j)) > 0.1


@pytest.mark.parametrize("seed", range(2))
def test_each_input_in_turn_and_the_disk(seed):
    plan = dp.plan(two_inputs(seed))
    found, L = dp.margins(plan), loop_of(plan, 2)
    for index, one in enumerate(found.inputs.values()):

        def stable(factor, index=index):
            return is_stable(L, np.where(np.arange(2) == index, factor, 1))

        low, high = one.gain
        assert all(map(stable, np.linspace(low + 1e-5, high - 1e-5, 50)))
        assert not stable(high + 1e-5) and (low == 0 or not stable(low - 1e-5))
        turns = np.exp(1j * np.radians(np.linspace(0, min(one.phase, 180) - 1e-3, 50)))
        assert all(map(stable, turns))
        assert one.phase == np.inf or not stable(np.exp(1j * np.radians(one.phase + 1e-3)))
    assert found.modulus == min(one.modulus for one in found.inputs.values())

    # For two inputs, mu is the largest spectral radius over the phase between them.
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 400))

    def mu(angle):
        M = np.linalg.inv(np.eye(2) + L(np.exp(1j * angle))) - np.eye(2) / 2
        return abs(np.linalg.eigvals(M * np.column_stack([turns**0, turns])[:, None])).max()

    top = max(np.linspace(0, np.pi, 100), key=mu)
    peak = -minimize_scalar(lambda angle: -mu(angle), bounds=(top - 0.04, top + 0.04)).fun
    assert found.disk == pytest.approx(1 / peak, rel=1e-3)


def test_agents_that_share_a_signal_share_one_input():
    whole = scalar_loop()
    half = replace(whole.blocks["plant"], count=5)
    split = whole.add(plant=half, more=half, both=dp.Concat()).rewire(
        "plant.y -> both.in1", "more.y -> both.in2", "both -> mix", "out -> more.u"
    )
    assert dp.margins(split).gain == pytest.approx(dp.margins(whole).gain)


def test_a_million_agents_are_no_harder():
    assert 0 < dp.margins(scalar_loop(count=1_000_000)).modulus < 1


@pytest.mark.parametrize("name", ["limit", "lqr"])
def test_with_limits_they_are_the_margins_within_them(name):
    limited = scalar_loop().add(limit=dp.Saturation(lower=-1, upper=1)).rewire("lqr -> limit -> out")
    if name == "lqr":
        limited = scalar_loop().add(lqr=dp.LQRGain(Q="ones", R=1, lower=-1, upper=1))
    found = dp.margins(limited)
    assert found.gain == pytest.approx(dp.margins(scalar_loop()).gain)
    assert f"within the limits of '{name}'" in found.notes[0]


@pytest.mark.parametrize(
    ("diagram", "words"),
    [
        (
            lambda: scalar_loop().add(link=dp.Dropout(probability=0.1)).rewire("lqr -> link -> out"),
            "'link' is not known to be linear",
        ),
        (lambda: replace(scalar_loop(), horizon=5), "varies in time"),
        (lambda: scalar_loop().add(gain=dp.Gain(K=5)).rewire("lqr -> gain -> out"), "unstable as it is"),
        (lambda: dp.load("scalar").topologies["two_stage"], "nothing is fed back"),
    ],
)
def test_they_are_empty_with_a_reason(diagram, words):
    found = dp.margins(diagram())
    assert (found.gain, found.phase, found.facts()) == (None, None, None) and words in found.notes[0]


def test_the_command(tmp_path):
    dp.save(scalar_loop(), path := tmp_path / "loop.yaml")
    assert topologies("design", path, "--margins")["main"]["margins"]["phase"] == pytest.approx(
        70.05, abs=0.01
    )
    assert "4.0524" in dpblocks("design", path, "--margins").out
    assert topologies("design", "scalar", "--margins")["two_stage"]["margins"] is None
