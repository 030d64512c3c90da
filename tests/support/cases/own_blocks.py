"""Blocks as a user would write them: subclasses of the library's, which keep its name's promise or break it."""

import numpy as np

import dpblocks as dp
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.lqg import Regulator


def renamed(base):
    """A subclass that changes nothing."""
    return type(f"Renamed{base.__name__}", (base,), {"__annotations__": {"label": str}, "label": ""})


def squashed(base):
    """A subclass whose outputs pass through tanh."""

    def output(self, step, port):
        return np.tanh(step.linear(port))

    return type(f"Squashed{base.__name__}", (base,), {"output": output})


def weakened(base):
    """A subclass that is still linear, but whose first output is 0.7 of what its base gives."""

    def matrices(self, site):
        return [
            {key: matrix * (0.7 if key[0] == self.outputs[0] else 1) for key, matrix in terms.items()}
            for terms in base.matrices(self, site)
        ]

    return type(f"Weakened{base.__name__}", (base,), {"matrices": matrices})


def displaced(base):
    """A subclass that starts from another state."""

    def initial(self, site):
        first = base.initial(self, site)
        return dp.Initial(first.mean + 3, first.spread and first.spread * 2.0)

    return type(f"Displaced{base.__name__}", (base,), {"initial": initial})


class Observer(Estimator):
    """A Luenberger observer, with a small gain."""

    def output(self, step, port):
        model = step.prepared
        return self._updated(step)[:, model.agents]

    def update(self, step):
        return step.prepared.next_state(self._updated(step), step)

    def _updated(self, step):
        model = step.prepared
        gain = 0.05 * np.linalg.pinv(model.C)
        return step.state + (step.input - model.measurement(step.state, step)) @ gain.T


class Idle(Regulator):
    """A regulator that does nothing."""

    def output(self, step, port):
        return np.zeros((len(step.input), step.prepared))

    def prepare(self, site):
        return site.width("out")
