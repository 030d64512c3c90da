"""Linear diagrams that no one would foresee, all of them private. Each is its wires and its further blocks."""

import numpy as np

import dpblocks as dp

from support.cases.small_diagrams import TAIL, agents, diagram

LOOP = {"plant": agents(B=1), "lqr": dp.LQRGain(Q="ones", R=1)}
LAG = dp.StateSpace(A=-0.6, B=1, C=1, D=0.5)
RINGING = dp.StateSpace(A=[[0.5, -0.6], [0.6, 0.5]], B=[[1, 0, 1], [0, 2, -1]], C=[1, 1], D=[0, 1, 0])
TWINS = dp.Agent(count=3, A=np.eye(2) / 2, C=[[1, 0], [1, 1]], W=1, V=1, rho=0.7)

ODD = {
    "closed loop": (
        ["plant.y -> mix -> noise -> filter -> lqr -> out", "lqr -> plant.u", "lqr -> filter.u"],
        LOOP,
    ),
    "noisy control fed back": (
        ["plant.y -> filter -> lqr -> noise -> out", "noise -> plant.u", "noise -> filter.u"],
        LOOP,
    ),
    "private control fed back": (
        ["plant.y -> filter -> lqr -> noise -> out", "lqr -> plant.u", "lqr -> filter.u"],
        LOOP,
    ),
    "output perturbation": (["plant.y -> filter -> total -> noise -> out"], {}),
    "output perturbation of the prior": (["plant.y -> filter", "filter.prior -> noise -> out"], {}),
    "a tap after the noise": ([f"plant.y -> mix -> noise -> {TAIL}", "noise -> out2"], {}),
    "one noisy output used twice": (
        ["plant.y -> total -> noise -> add.in1", "noise -> lag -> add.in2", "add -> out"],
        {"add": dp.Sum(), "lag": LAG},
    ),
    "noise after noise": (
        ["plant.y -> noise -> noise2 -> out", "noise -> out2"],
        {"noise2": dp.GaussianMechanism(sigma=1)},
    ),
    "the noise recovered, and noised": (
        ["plant.y -> noise -> add.in1", "plant.y -> add.in2", "add -> noise2 -> out2", "noise -> out"],
        {"add": dp.Sum(signs="+-")},
    ),
    "a difference of two noisy signals": (
        ["plant.y -> noise -> add.in1", "plant.y -> noise2 -> add.in2", "add -> out", "noise -> out2"],
        {"add": dp.Sum(signs="+-")},
    ),
    "noise shaped by feedback": (
        ["plant.y -> total -> add.in1", "add -> noise -> out", "noise -> delay -> add.in2"],
        {"add": dp.Sum(), "delay": dp.Delay()},
    ),
    "a private loop": (
        ["plant.y -> total -> add.in1", "add -> half -> delay -> add.in2", "add -> noise -> out"],
        {"add": dp.Sum(), "delay": dp.Delay(steps=2), "half": dp.Gain(K=-0.5)},
    ),
    "shares, with peaks at different frequencies": (
        ["plant.y -> total -> lag -> noise -> out", "plant.y -> ringing -> noise2 -> out2"],
        {
            "lag": LAG,
            "ringing": RINGING,
            "noise": dp.GaussianMechanism(share=0.1),
            "noise2": dp.GaussianMechanism(share=0.9),
        },
    ),
    "a fixed sigma beside a default": (
        ["plant.y -> ringing -> noise -> out", "plant.y -> noise2 -> out2"],
        {"ringing": RINGING, "noise": dp.GaussianMechanism(sigma=60)},
    ),
    "two populations": (
        [
            "plant.y -> both.in1",
            "twins.y -> both.in2",
            f"both -> mix -> noise -> {TAIL}",
            "twins.y -> noise2 -> out2",
        ],
        {"twins": TWINS, "both": dp.Concat(), "total": dp.Readout(L="ones")},
    ),
    "identical agents, delayed and summed": (
        [
            "twins.y -> add.in1",
            "twins.y -> delay -> add.in2",
            "add -> noise -> out",
            "add -> sum -> noise2 -> out2",
        ],
        {
            "twins": TWINS,
            "add": dp.Sum(signs="+-"),
            "delay": dp.Delay(),
            "sum": dp.Aggregator(D={"each": [1, 2]}),
        },
    ),
    "one of identical agents apart": (
        ["twins.y -> one -> noise -> out", "twins.y -> sum -> noise2 -> out2"],
        {"twins": TWINS, "one": dp.Select(channels=[3]), "sum": dp.Aggregator(D={"each": [1, 2]})},
    ),
    "a channel taken twice": (["plant.y -> twice -> noise -> out"], {"twice": dp.Select(channels=[2, 2, 1])}),
    "sampled and held": (["plant.y -> hold -> total -> noise -> out"], {"hold": dp.SampleHold(period=3)}),
    "a gain that varies": (
        ["plant.y -> swell -> ringing -> noise -> out", "plant.y -> noise2 -> out2"],
        {"swell": dp.Gain(K="1 + sin(t)"), "ringing": RINGING, "horizon": 11},
    ),
}


def odd_diagram(name, horizon=None):
    wires, blocks = ODD[name]
    return diagram(*wires, **{"horizon": horizon, **blocks})
