"""The matrices and the noise that each block has at each step of a record.

They follow from the design and the pattern of gaps alone, so they are public, and both stages are handed them.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.records.filter_gains import FilterGains
from dpblocks.runner.records.live_inputs import known_signals
from dpblocks.runner.records.split import Split
from dpblocks.runner.records.time_block import MOST_DENSE_STATES, TimeBlock, terms_over_steps
from dpblocks.theory.arrays import Array, Mask

BLOCK_VALUES = 1 << 20  # computed for one time block, which bounds the memory
LONGEST_BLOCK = 4096  # steps
OPERATOR_WIDTH = 16  # values for each state of a large filter, whose matrices are sparse or of low rank


class Schedule:
    """Makes the time blocks of a record, one after another. `gains` follows the Kalman filters' gains."""

    def __init__(self, split: Split) -> None:
        self.split, self.gains = split, FilterGains(split.plan, split.program)
        self._every = np.concatenate([roster.channel_rates() for roster in split.plan.rosters.values()])
        self._has_rates = bool(self._every.max() > 1)
        self._fixed = {
            name: part.terms
            for name, part in split.program.parts.items()
            if part.is_linear and part.terms and name not in self.gains.filters
        }

    def require_within_horizon(self, steps: int) -> None:
        horizon = self.split.program.horizon
        if horizon is not None and steps > horizon + 1:
            raise InputError(
                f"there would be {steps:,} steps, and the design and its guarantee cover {horizon + 1:,}",
                cure="Use a longer 'horizon', or none.",
            )

    def block_steps(self, runs: int) -> int:
        """How long a time block should be for so many runs."""
        program, parts = self.split.program, self.split.program.parts
        filters = [parts[name].widths[STATE] for name in self.gains.filters]
        linear = sum(filters) + sum(
            one.widths[STATE] + one.widths[NOISE] for one in parts.values() if one.is_linear
        )
        widths = sum(map(program.width, program.order))
        columns = OPERATOR_WIDTH if max(filters, default=0) > MOST_DENSE_STATES else MOST_DENSE_STATES
        per_step = runs * (linear + widths) + linear * min(linear, columns)
        return min(max(BLOCK_VALUES // per_step, 2), LONGEST_BLOCK)

    def advance(
        self,
        first: int,
        absent: Mask,
        times: Sequence[str],
        idle: Mask | None = None,
        *,
        factors: Mapping[str, Array] | None = None,
        inputs: Mapping[str, Array] | None = None,
    ) -> TimeBlock:
        """The next time block, which starts at step `first`. An agent that is `idle` is out of service.

        Each mask has axes (step, agent) or (step, channel).
        `factors` multiply some mechanisms' sigma at each step, and `inputs` has some sources' live values.
        """
        steps = range(first, first + len(absent))
        if self._has_rates:  # between its steps a channel is missing, whatever the record holds
            absent = self.split.by_channel(absent) | (np.asarray(steps)[:, None] % self._every > 0)
        present, resting = self.split.marks(absent, idle)
        if absent.any():
            self._require_gaps_are_handled({name for name, mask in present.items() if not mask.all()})
            absent = self.split.by_agent(~np.hstack(list(present.values())))
        terms = {name: terms_over_steps(own, steps) for name, own in self._fixed.items()}
        gains = self.gains.advance(steps, absent, present, factors)
        known = known_signals(self.split.plan.program, steps, inputs) if inputs else {}
        return TimeBlock(
            steps, times, present, terms | gains.terms, gains.inflation, gains.variances, known, resting
        )

    def _require_gaps_are_handled(self, lacking: Collection[str]) -> None:
        program = self.split.program
        for name, part in program.parts.items():
            if not isinstance(part.block, FilterBlock) or part.block.reads_gaps or name in self.gains.filters:
                continue
            if behind(program, program.wiring.feeding(name)).parts.keys() & lacking:
                raise InputError(
                    f"a measurement is missing, and '{name}' would take it for a zero",
                    cure="Have its class heed 'step.present' and set 'reads_gaps = True', or use a KalmanFilter.",
                    place=program.wiring.place("blocks", name),
                )
