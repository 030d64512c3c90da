"""Seeded random diagrams that step outside the paper's model, in every way that the library allows.

Each stage of a diagram is usually the plain one, and otherwise one of its twists, so that most diagrams have one
or two twists and many keep their claims. A new block or option belongs in one of these lists.
"""

import numpy as np

import dpblocks as dp
from dpblocks.blocks.library import LIBRARY

from support.cases import own_blocks
from support.cases.random_diagrams import Builder

SUBCLASSES = ["renamed", "squashed", "weakened", "displaced"]
LQR_OPTIONS = ["delayed control", "actuator", "limited lqg", "cross", "own inputs"]
TWISTS = {
    "agents": ["no process noise", "random walk", "continuous", "events", "own epsilon", "slow", *SUBCLASSES],
    "surroundings": [
        "noise at u",
        "coupling at u",
        "white disturbance",
        "disturbance with memory",
        "coupling",
        "coupling by y",
        "known disturbance",
        "unmeasured agents",
    ],
    "before": ["gain", "sensor noise", "clipping", "lost reports"],
    "aggregator": ["individual", "missing", "max_rows", "memory", "weakened", "renamed"],
    "noise": [
        "fixed sigma",
        "gain first",
        "side channel",
        "side channel on one agent",
        "shares",
        "colluding",
    ],
    "after": ["gain", "first row", "delay", "link noise", "offset", "adaptive tap", "reconciled"],
    "filter": ["prior", "assume", "observer", "extended", *SUBCLASSES],
    "use": [
        "smoothed",
        "integrated",
        "weakened readout",
        "scored",
        "scored against zero",
        "lqg",
        "lqg",
        "lqg subclass",
        "own regulator",
        "tracking",
        "integral",
        "scored lqg",
        "proportional",
        "pi",
        "pid",
        "clipped pid",
        *LQR_OPTIONS,
    ],
}
LOOPS = set(TWISTS["use"][5:])
CHANCES = {"surroundings": 0.6, "use": 0.6, "agents": 0.3}


def varied_diagram(seed, **twists):
    """A diagram with an optimal aggregator called `mix`. A keyword fixes the twist of that stage, or None."""
    rng = np.random.default_rng(seed)
    drawn = {
        stage: str(rng.choice(names)) if rng.random() < CHANCES.get(stage, 0.15) else None
        for stage, names in TWISTS.items()
    }
    return _VariedBuilder(rng, drawn | twists).build()


def each_twist():
    """Keywords for `varied_diagram` that have one twist each, and no other."""
    plain = dict.fromkeys(TWISTS)
    return [plain | {stage: name} for stage, names in TWISTS.items() for name in dict.fromkeys(names)]


def _kind(base, twist):
    return getattr(own_blocks, twist)(LIBRARY[base]) if twist in SUBCLASSES else LIBRARY[base]


class _VariedBuilder(Builder):
    def __init__(self, rng, twists):
        super().__init__(rng, linear=True, optimal=True)
        self.twists, self.alike = twists, self.chance(0.8)
        self.is_loop = twists["use"] in LOOPS
        self.timing = {"sample_time": 0.5} if twists["agents"] == "continuous" else {}

    def build(self):
        self.agents()
        self.surroundings()
        signal = self.after(self.noise(self.aggregator(self.before("plant.y"))))
        twist = self.twists["filter"]
        kinds = {"observer": own_blocks.Observer, "extended": "ExtendedKalmanFilter"}
        kind = kinds.get(twist) or _kind("KalmanFilter", twist)
        estimator = self.add(kind, signal, **({"assume": {"W": 0.5}} if twist == "assume" else {}))
        if self.twists["before"] == "lost reports":
            self.wires.append(f"{self.link}.received -> {estimator}.received")
        if self.twists["after"] == "adaptive tap":
            self.add(
                "Publish",
                self.add("AdaptiveFilter", signal, period=4),
                interval=0.9,
                lower=0,
                decimals=1,
                counts=True,
            )
        estimate = estimator + (".prior" if twist == "prior" else "")
        published = self.add("Publish", self.control(estimate) if self.is_loop else self.readout(estimate))
        if self.is_loop:
            self.wires += [f"{published} -> plant.u", f"{published} -> {estimator}.u"]
        horizon = int(self.rng.integers(3, 7)) if self.chance(0.2) else None
        return dp.Diagram(
            self.blocks, self.wires, dp.Privacy(float(self.rng.uniform(1, 4)), 0.01), horizon, **self.timing
        )

    def agents(self):
        twist, around = self.twists["agents"], self.twists["surroundings"]
        self.port = "u" if around and around.endswith("at u") and not self.is_loop else "d"
        self.groups = [self.group(int(self.is_loop)) for _ in range(2)]
        for group, heed in zip(self.groups, [1, 0.01 if "coupling" in str(around) else 1], strict=True):
            states = len(group["A"])
            group["count"] = min(group["count"], 2)
            if around:
                group["B" if self.port == "u" else "E"] = heed * self.rng.normal(size=(states, 1))
            if twist == "continuous":
                group["A"] = group["A"] - np.eye(states)
        if twist in ("no process noise", "random walk"):
            scalars = {"A": [[1.0]], "C": [[1.0]], "V": 0.5, "P0": 4, "x0": 1, "count": 1}
            self.groups[0] |= scalars | {"W": 0.1 * (twist == "random walk")}
            self.groups[0] |= {key: 1 for key in "BE" if key in self.groups[0]}
        options = {"continuous": {"continuous": True}, "events": {"adjacency": "events"}}.get(twist, {})
        options |= {"every": 2} if twist == "slow" and self.twists["aggregator"] != "memory" else {}
        if twist == "own epsilon":
            self.groups[1]["epsilon"] = 0.5
        if self.twists["use"] == "own inputs":
            self.groups[1]["B"] = {"own": self.groups[1]["B"]}
        if self.twists["filter"] == "extended":
            options["angles"] = [1]
        if self.twists["aggregator"] == "memory":
            options["adjacency"] = "events"
        self.blocks["plant"] = _kind("Agent", twist)(agents=self.groups, **options)

    def surroundings(self):
        twist = self.twists["surroundings"]
        if twist is None:
            return
        if twist.startswith("coupling"):
            port, key = ("y", "C") if twist == "coupling by y" else ("x", "A")
            # The second group drives the first strongly. The rest is weak, so that the whole stays stable.
            K, first = self.matrix(1, key), self.groups[0]["count"] * len(self.groups[0][key])
            K[:, :first] *= 0.03
            signal = self.add("Gain", f"plant.{port}", K=K)
        elif twist == "known disturbance":
            signal = self.add("Table", values=[0, 1, 3, 2])
        elif twist == "unmeasured agents":
            signal = self.add(
                "Readout", self.add("Agent", A=0.8, C=1, W=0.3, V=1, rho=1, count=2) + ".x", L="ones"
            )
        else:
            signal = self.add("Noise", covariance=float(self.rng.uniform(0.3, 2)))
        if twist == "disturbance with memory":
            signal = self.add("StateSpace", signal, A=float(self.rng.uniform(0.3, 0.9)), B=1, C=0.5)
        self.wires.append(f"{signal} -> plant.{self.port}")

    def before(self, signal):
        twist, width = self.twists["before"], sum(group["count"] * len(group["C"]) for group in self.groups)
        if twist == "sensor noise":
            return self.add("Sum", signal, self.add("Noise", covariance=5 * self.covariance(width)))
        if twist == "clipping":
            return self.add("Saturation", signal, lower=-1, upper=1, approximate=True)
        if twist == "lost reports":
            self.link = self.add("Dropout", signal, probability=0.2)
            return self.link
        return self.add("Gain", signal, K=-2) if twist == "gain" else signal

    def aggregator(self, signal):
        twist = self.twists["aggregator"]
        options = {
            "individual": {"individual": 0.2},
            "missing": {"missing": 0.1},
            "max_rows": {"max_rows": 1},
        }
        options = (options | {"memory": {"memory": 1}}).get(twist, {})
        self.blocks["mix"] = _kind("Aggregator", twist)(D="optimal", **options)
        self.wires.append(f"{signal} -> mix")
        return "mix"

    def noise(self, signal):
        twist = self.twists["noise"]
        signal = self.add("Gain", signal, K=3) if twist == "gain first" else signal
        options = {"fixed sigma": {"sigma": 12}, "shares": {"share": 0.7}}.get(twist, {})
        is_sum = self.twists["aggregator"] != "memory" and self.twists["before"] != "lost reports"
        if twist == "colluding" and is_sum:
            options = {"colluding": sum(group["count"] for group in self.groups) // 2}
        signal = self.add("GaussianMechanism", signal, **options)
        if twist not in ("side channel", "side channel on one agent", "shares"):
            return signal
        other = "plant.y" if twist == "side channel" else self.add("Select", "plant.y", agents=[1])
        side = self.add("GaussianMechanism", other, **({"share": 0.3} if twist == "shares" else {}))
        return self.add("Concat", signal, side)

    def after(self, signal):
        twist = self.twists["after"]
        if twist in ("first row", "link noise", "offset"):
            signal = self.add("Select", signal, channels=[1])
        if twist in ("link noise", "offset"):
            return self.add(
                "Sum", signal, self.add("Noise") if twist == "link noise" else self.add("Constant", value=2)
            )
        if twist in ("delay", "reconciled"):
            return self.add("Delay" if twist == "delay" else "Reconcile", signal)
        return self.add("Gain", signal, K=0.5) if twist == "gain" else signal

    def readout(self, estimate):
        twist, L = self.twists["use"], self.matrix(1, "A")
        signal = self.add(
            _kind("Readout", "weakened" if twist == "weakened readout" else None), estimate, L=L
        )
        if twist == "scored":
            self.add("Score", signal, self.add("Readout", "plant.x", L=L), weight=3)
        if twist == "scored against zero":
            self.add("Score", signal)
        if twist in ("smoothed", "integrated"):
            if self.timing and twist == "smoothed":
                return self.add("StateSpace", signal, A=-1, B=1, C=1, continuous=True)
            return self.add("StateSpace", signal, A=1 if twist == "integrated" else 0.4, B=0.6, C=1)
        return signal

    def control(self, estimate):
        twist, L = self.twists["use"], self.matrix(1, "A")
        if twist in ("lqg", "lqg subclass", "own regulator"):
            kinds = {"lqg subclass": _kind("LQRGain", "weakened"), "own regulator": own_blocks.Idle}
            return self.add(kinds.get(twist, "LQRGain"), estimate, Q={"square_of": L}, R=0.5, Q_final=2)
        if twist in LQR_OPTIONS:
            options = {"cross": {"cross": 0.4 * L.T}, "limited lqg": {"lower": -0.1, "upper": 0.2}}.get(
                twist, {}
            )
            signal = self.add("LQRGain", estimate, Q={"square_of": L}, R=0.5, **options)
            if twist == "actuator":
                return self.add("StateSpace", signal, A=0.5, B=1, C=0.5, D=0.1, x0=1)
            return self.add("Delay", signal, steps=2) if twist == "delayed control" else signal
        reference = self.add("Step", at=2, after=1.5)
        if twist not in ("tracking", "integral") and (twist == "scored lqg" or self.chance(0.7)):
            self.add("Score", self.add("Readout", "plant.x", L=L), reference)
        if twist in ("tracking", "integral", "scored lqg"):
            integral = {"integral": 0.1} if twist == "integral" else {}
            return self.add("LQRGain", estimate, reference, track=L, Q=1, R=0.5, **integral)
        error = self.add("Sum", reference, self.add("Readout", estimate, L=L), signs="+-")
        if twist == "proportional":
            return self.add("Gain", error, K=0.02)
        if twist == "pi":
            return self.add("StateSpace", error, A=0.95, B=1, C=0.002, D=0.01)
        limits = {"lower": -0.1, "upper": 0.1} if twist == "clipped pid" else {}
        return self.add("PID", error, P=0.01, I=1e-4 * bool(limits), D=0.01, Tf=2, **limits)
