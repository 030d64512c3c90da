"""A metric as linear functions of a diagram's outputs: the residual whose mean square it is, and what to plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.base.metrics import Metric
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial, Known
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.moment import joined_initial, side_by_side
from dpblocks.graphs.program.interconnect import Form, Network, View, at_step, combine
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.lifting import lifted
from dpblocks.theory.systems.output_variance import Forcing, mean_square_by_step, steady_mean_square


@dataclass(frozen=True)
class FormRows:
    """Some rows of a linear function of outputs, on folded channels: one form, or one for each step."""

    layout: Channels
    steps: Sequence[Form]


@dataclass(frozen=True)
class Scoring:
    """The metric is the mean square of the `residual`. `traces` has the signals that `metric.traces` names."""

    metric: Metric
    residual: Sequence[FormRows]
    traces: Mapping[str, Sequence[FormRows]]

    def view(self, network: Network) -> View:
        """The blocks on which the residual depends."""
        return network.view(port for rows in self.residual for form in rows.steps for port in form)

    def systems(self, view: View, step: int) -> tuple[System, System]:
        """The systems from the noise, and from the known signals, to the residual."""
        outputs = [
            (combine([(rows.layout.weights, at_step(rows.steps, step))]), rows.layout.folded_width)
            for rows in self.residual
        ]
        snapshot = view.at(step)
        return snapshot.system(outputs, view.variables(NOISE)), snapshot.system(
            outputs, view.variables(KNOWN)
        )

    def steady_mean(self, view: View, initial: Callable[[str], Initial], known: Known | None) -> float | None:
        """The limit of the residual's mean square, or of its mean over a period. `known` must have a final value.

        It is NaN if a mode that does not decay remembers how the run began. See `steady_mean_square` for inf and None.
        """
        steps = view.steps(None, *(len(rows.steps) for rows in self.residual))
        random, driven = map(_over_a_period, zip(*(self.systems(view, step) for step in steps), strict=True))
        final = np.tile(known.final if known and known.final is not None else np.zeros(0), (1, len(steps)))
        value = steady_mean_square(random, driven.B.apply(final)[0], driven.D.apply(final)[0])
        if value is None or not np.isfinite(value):
            return value
        # That is the limit from rest. It is the diagram's too only if its first state and transients are forgotten.
        mean, factor = joined_initial([initial(port.block) for port in view.variables(STATE)])
        start = Operator.hstack([Operator.of(mean[:, None]), factor, driven.B])
        free = steady_mean_square(System(random.A, start, random.C, Operator.zeros(random.C.shape[0], 0)))
        return np.nan if free in (None, np.inf) else value / len(steps)

    def mean_by_step(
        self, view: View, steps: int, initial: Callable[[str], Initial], known: Callable[[str], Known | None]
    ) -> Array:
        """The exact mean square of the residual at each step, given each block's first state and known signal."""
        distinct = view.steps(steps - 1, *(len(rows.steps) for rows in self.residual))
        random, driven = zip(*(self.systems(view, step) for step in distinct), strict=True)
        signal = side_by_side({name: known(name) for name in view.blocks})
        forcing = (
            Forcing([one.B for one in driven], [one.D for one in driven], signal.values) if signal else None
        )
        mean, factor = joined_initial([initial(port.block) for port in view.variables(STATE)])
        return mean_square_by_step(random, mean, factor, steps, forcing)


def _over_a_period(systems: Sequence[System]) -> System:
    if len(systems) == 1:
        return systems[0]
    A, B, C, D = (np.stack([getattr(one, key).dense() for one in systems])[None] for key in "ABCD")
    return System(*(Operator.of(stack[0]) for stack in lifted(A, B, C, D, len(systems))))
