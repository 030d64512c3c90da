"""Seeded random diagrams, all of them private and well formed."""

import numpy as np

import dpblocks as dp
from dpblocks.blocks.library import LIBRARY


def random_diagram(seed, *, linear=True, optimal=False):
    """Mixed and repeated agents, one or two noisy channels, a filter, and a readout or a control loop.

    With `linear=False` a non-linear block is on some path; with `optimal=True` an aggregator may be optimal.
    """
    return Builder(np.random.default_rng(seed), linear, optimal).build()


class Builder:
    def __init__(self, rng, linear, optimal):
        self.rng, self.linear, self.optimal = rng, linear, optimal
        self.blocks, self.wires = {}, []
        self.options = rng.spawn(1)[
            0
        ]  # a stream of its own, so that a new option leaves a seed's other draws alone

    def chance(self, probability=0.5):
        return self.rng.random() < probability

    def add(self, kind, *sources, **parameters):
        """Add a block of a type, or of the library's type of that name, with these signals at its first inputs."""
        kind = LIBRARY[kind] if isinstance(kind, str) else kind
        name = f"{kind.__name__.lower()}{len(self.blocks)}"
        block = self.blocks[name] = kind(**parameters)
        self.wires += [
            f"{source} -> {name}.{port}" for source, port in zip(sources, block.inputs, strict=False)
        ]
        return name

    def stable(self, size, radius=0.9):
        matrix = self.rng.normal(size=(size, size))
        return matrix * self.rng.uniform(0.3, radius) / np.abs(np.linalg.eigvals(matrix)).max()

    def covariance(self, size):
        root = self.rng.normal(size=(size, size))
        return 0.2 * root @ root.T + 0.05 * np.eye(size)

    def group(self, inputs):
        states, measurements = (int(size) for size in self.rng.integers(1, 3, size=2))
        group = {
            "count": int(self.rng.choice([1, 1, 2, 3])),
            "A": self.stable(states),
            "C": self.rng.normal(size=(measurements, states)),
            "W": self.covariance(states),
            "V": self.covariance(measurements),
            "P0": self.covariance(states),
            "x0": self.rng.normal(size=states),
            "rho": float(self.rng.uniform(0.3, 1.5)),
        }
        return group | ({"B": self.rng.normal(size=(states, inputs))} if inputs else {})

    def matrix(self, rows, key):
        """A matrix on the agents' states or measurements, which often treats identical agents alike."""
        pieces = []
        for group in self.groups:
            draw = [self.rng.normal(size=(rows, len(group[key]))) for _ in range(group["count"])]
            pieces += draw[:1] * len(draw) if self.alike else draw
        return np.hstack(pieces)

    def memory(self, signal, width):
        kind = self.rng.choice(["none", "none", "delay", "difference", "dynamics", "gain"])
        if kind == "delay":
            return self.add("Delay", signal, steps=int(self.rng.integers(1, 3)))
        if kind == "difference" and len(self.blocks) % 3 == 0:
            return self.add("MovingSum", signal, steps=3)
        if kind == "difference":
            return self.add("Sum", signal, self.add("Gain", self.add("Delay", signal), K=0.5), signs="+-")
        if kind == "dynamics":
            B, C, D = (self.rng.normal(size=shape) for shape in [(2, width), (width, 2), (width, width)])
            return self.add(
                "StateSpace", signal, A=self.stable(2, 0.7), B=B, C=C, D=D if self.chance() else None
            )
        return self.add("Gain", signal, K=float(self.rng.uniform(0.5, 2))) if kind == "gain" else signal

    def bend(self, signal):
        kind = self.rng.choice(["Saturation", "Dropout", "SampleHold"])
        parameters = {"Saturation": {"lower": -1, "upper": 2}, "Dropout": {"probability": 0.2}}
        return self.add(kind, signal, approximate=True, **parameters.get(kind, {"period": 2}))

    def channel(self, may_bend):
        signal, width = "plant.y", sum(group["count"] * len(group["C"]) for group in self.groups)
        kind = self.rng.choice(["direct", "mix", "mix", "select", "optimal" if self.optimal else "mix"])
        if kind == "optimal":
            return self.add("GaussianMechanism", self.add("Aggregator", signal, D="optimal"))
        if may_bend:
            signal = self.bend(signal)
        if kind == "select":
            signal, width = self.add("Select", signal, agents=[1]), len(self.groups[0]["C"])
        elif kind == "mix":
            width = int(self.rng.integers(1, 4))
            signal = self.add("Aggregator", signal, D=self.matrix(width, "C"))
        signal = self.add("GaussianMechanism", self.memory(signal, width))
        if self.chance(0.15):
            signal = self.add("Sum", signal, self.add("Noise", covariance=self.covariance(width)))
        if self.chance(0.15):
            signal = self.add("Sum", signal, self.add("Constant", value=self.rng.normal(size=width)))
        return self.add("Delay", signal) if self.chance(0.1) else signal

    def build(self):
        purpose = self.rng.choice(["filter", "filter", "known input", "control", "control"])
        inputs = 0 if purpose == "filter" else int(self.rng.integers(1, 3))
        self.groups = [self.group(inputs) for _ in range(self.rng.integers(1, 4))]
        self.alike = self.chance(0.7)
        if self.options.random() < 0.25:
            self.groups[0]["epsilon"] = float(self.options.uniform(0.2, 0.5))
        self.blocks["plant"] = LIBRARY["Agent"](agents=self.groups)
        bend_early = not self.linear and self.chance()
        channels = [self.channel(bend_early and not index) for index in range(1 + self.chance(0.4))]
        estimator = self.add("KalmanFilter", self.add("Concat", *channels) if channels[1:] else channels[0])
        estimate = estimator + (".prior" if self.chance(0.25) else "")
        if purpose == "control":
            Q = {"square_of": self.matrix(2, "A")} if self.chance(0.7) else 1
            states = sum(group["count"] * len(group["A"]) for group in self.groups)
            cross = np.full((states, inputs), 0.03) if Q == 1 and self.options.random() < 0.5 else None
            result = self.add("LQRGain", estimate, Q=Q, R=self.covariance(inputs), cross=cross)
            if self.options.random() < 0.3:
                result = self.add("Delay", result)
        else:
            result = self.add("Readout", estimate, L=self.matrix(int(self.rng.integers(1, 3)), "A"))
        if not self.linear and not bend_early:
            result = self.bend(result)
        self.add("Publish", result)
        if purpose == "known input":
            level = self.rng.normal(size=inputs)
            result = (
                self.add("Step", at=3, after=level)
                if self.chance()
                else self.add("Sine", period=7, amplitude=level)
            )
        if inputs:
            self.wires += [f"{result} -> plant.u", f"{result} -> {estimator}.u"]
        horizon = int(self.rng.integers(3, 9)) if self.chance(0.3) else None
        return dp.Diagram(self.blocks, self.wires, dp.Privacy(float(self.rng.uniform(0.5, 3)), 0.01), horizon)
