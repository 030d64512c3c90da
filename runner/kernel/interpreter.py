"""The kernel: an interpreter of tapes, compiled to machine code once for each number of lanes.

A batch of runs is cut into tiles of `lanes` runs. A tile goes through all its steps before the next one starts, so
its memory stays in the processor's cache: the noise, the dynamics and the statistics take one pass. Only MOMENTS
looks across lanes, so a run's values do not depend on which runs are beside it.

The methods below run once, to write the kernel (see `codegen.py`). A `with code.loop(...)` is a loop in the
kernel; a Python `for` is unrolled.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from dpblocks.blocks.terms import INITIAL
from dpblocks.runner.kernel.codegen import DOUBLE, INT, INT32, SINGLE, Function, Value, host_features
from dpblocks.runner.kernel.normal_draws import PAIR_BITS, box_muller, mix, split_mix
from dpblocks.runner.kernel.tape import SPILL, WORDS, Code, Window
from dpblocks.runner.log.format import LAGS

MOST_LANES = 32  # four of the widest vector registers, which hides the latency of a multiply-add
TILE_VALUES = 1 << 24  # rows times lanes: 130 MB
PREFETCH_BYTES = 192  # ahead in each run's record; they are too many for the processor to foresee
CACHED_ROWS = 64  # that are read many times in a row, and must stay in the first-level cache

_compiling = threading.Lock()


def lanes_for(runs: int, rows: int) -> int:
    """The least power of two that holds the runs, unless that is too many lanes or too much memory."""
    affordable = max(TILE_VALUES // max(rows, 1), 1)
    return min(1 << (runs - 1).bit_length(), MOST_LANES, 1 << affordable.bit_length() - 1)


def kernel(lanes: int) -> Callable[..., None]:
    """The function (schedule, windows, memory, rows, tiles, first, end), where the first three are addresses.

    It takes steps `first` to `end - 1`, and `schedule` holds the address of each one's packed tape. `memory` has
    the shape (tiles, rows, lanes), and `lanes` is a power of two.
    """
    with _compiling:
        return _compiled(lanes)


def compile_ahead(lanes: int) -> None:
    """Start compiling on another thread, so that a small study need not wait for it."""

    def attempt() -> None:
        with suppress(Exception):  # it is raised again where the kernel is needed
            kernel(lanes)

    threading.Thread(target=attempt).start()


@cache
def _compiled(lanes: int) -> Callable[..., None]:
    return Interpreter(lanes).code.compiled()


class Interpreter:
    """Each instruction acts on the `count` rows from `first`. Its other operands are its method's arguments."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.code = lanes, Function(7)
        self.zero = self.code.constant(DOUBLE, 0, lanes)
        schedule, self.windows, memory, rows, tiles, first, end = self.code.arguments
        with self.code.loop(0, tiles) as tile:
            self.first_run = tile.index * lanes
            self.memory = memory + self.first_run * rows * 8
            with self.code.loop(first, end) as step:
                self.t, tape = step.index, schedule.load(INT, step.index - first)
                with self.code.loop(1, tape.load(INT) + 1) as line:
                    self._carry_out(tape + line.index * (8 * WORDS))

    def _carry_out(self, instruction: Value) -> None:
        code, self.first, self.count = (instruction.load(INT, word) for word in range(3))

        def case(name: str) -> Callable[[], None]:
            return lambda: getattr(self, name)(*(instruction.load(INT, word) for word in range(3, WORDS)))

        self.code.switch(code, {one.value: case(one.name.lower()) for one in Code})

    def get(self, row: Value) -> Value:
        return self.memory.load(DOUBLE, row, self.lanes)

    def set(self, row: Value, value: Value) -> None:
        self.memory.store(value, row)

    def copy(self, source: Value, *_: Value) -> None:
        """rows = those from `source`."""
        with self.code.loop(0, self.count) as row:
            self.set(self.first + row.index, self.get(source + row.index))

    def sparse(self, starts: Value, sources: Value, weights: Value) -> None:
        """rows = a matrix, in compressed sparse rows, times the memory."""
        with self.code.loop(0, self.count) as row:
            span = starts.load(INT, row.index), starts.load(INT, row.index + 1)
            with self.code.loop(*span, carried=[self.zero]) as term:
                source = self.get(sources.load(INT32, term.index).to(INT))
                term.carried = [source.times_plus(weights.load(DOUBLE, term.index), *term.carried)]
            self.set(self.first + row.index, *term.carried)

    def dense(self, source: Value, width: Value, matrix: Value) -> None:
        """rows += a dense matrix times the `width` rows from `source`."""
        # As many rows go together as the registers hold. That changes no row's order of summation.
        height = min((128 if "+avx512f" in host_features() else 32) // self.lanes, 4)
        in_panels = self.count - self.count % height
        with self._cached_spans(width) as columns:
            for size, start, stop in ((height, 0, in_panels), (1, in_panels, self.count)):
                with self.code.loop(start, stop, size) as panel:
                    rows = [panel.index + offset for offset in range(size)]
                    weights = [matrix + row * width * 8 for row in rows]
                    with self.code.loop(
                        *columns, carried=[self.get(self.first + row) for row in rows]
                    ) as term:
                        value = self.get(source + term.index)
                        term.carried = [
                            value.times_plus(own.load(DOUBLE, term.index), total)
                            for own, total in zip(weights, term.carried, strict=True)
                        ]
                    for row, total in zip(rows, term.carried, strict=True):
                        self.set(self.first + row, total)

    def multiply(self, sources: Value, *_: Value) -> None:
        """Each row = a * b. `sources` lists a and b for each."""
        with self.code.loop(0, self.count) as row:
            a, b = (self.get(sources.load(INT, row.index * 2 + place)) for place in range(2))
            self.set(self.first + row.index, a * b)

    def choose(self, sources: Value, *_: Value) -> None:
        """Each row = c if a < b, or else d. `sources` lists those four for each."""
        with self.code.loop(0, self.count) as row:
            a, b, c, d = (self.get(sources.load(INT, row.index * 4 + place)) for place in range(4))
            self.set(self.first + row.index, (a < b).choose(c, d))

    def noise(self, keys: Value, *_: Value) -> None:
        """rows = this step's draws. Row `keys` holds each run's key, and the next row the counters' key."""
        lanes = self.lanes
        pairs = max(SPILL // 2 // lanes, 1)  # that fill a vector, where the runs are too few to
        places = [(pair, lane) for pair in range(pairs) for lane in range(lanes)]
        run_keys = self.get(keys).bits_as(INT).shuffled([lane for _, lane in places])
        counter_key = self.memory.load(INT, (keys + 1) * lanes)
        first_pairs = self.code.vector(INT, range(pairs)) + ((self.t - INITIAL) << PAIR_BITS)
        in_rows = [
            (half * pairs + pair) * lanes + lane
            for pair in range(pairs)
            for half in range(2)
            for lane in range(lanes)
        ]
        with self.code.loop(0, self.count, 2 * pairs) as row:
            counters = split_mix(first_pairs + (row.index >> 1), counter_key)
            even, odd = box_muller(mix(counters.shuffled([pair for pair, _ in places]) ^ run_keys))
            place = self.memory + (self.first + row.index) * (8 * lanes)
            place.store(even.shuffled(in_rows, odd).to(DOUBLE))

    def load(self, window: Value, *_: Value) -> None:
        """rows = this step of a window, the same in every run."""
        values = self._this_step(self._window(window))
        with self.code.loop(0, self.count) as row:
            self.set(self.first + row.index, values.load(DOUBLE, row.index).repeated(self.lanes))

    def record(self, window: Value, *_: Value) -> None:
        """Copy the rows to a window, if it holds this step, for the runs that it holds."""
        out = self._window(window)
        is_due = (out.first_step <= self.t) & (self.t < out.end_step)
        with self.code.only_if(is_due & ((self.t - out.first_step) % out.every).equals(0)):
            values, (start, stop) = self._this_step(out), self._runs_in(out)
            together = min(self.lanes, 4)  # runs, which share a loop over the rows
            rest = stop - (stop - start).maximum(0) % together
            with self._cached_spans(self.count) as rows:
                for kind, item_bytes in ((DOUBLE, 8), (SINGLE, 4)):
                    with self.code.only_if(out.item_bytes.equals(item_bytes)):
                        for size, runs in ((together, (start, rest)), (1, (rest, stop))):
                            with self.code.loop(*runs, size) as run:
                                self._record_runs(out, values, run.index, size, rows, kind)

    def _record_runs(
        self, out: Window, values: Value, run: Value, runs: int, rows: tuple[Value, Value], kind: str
    ) -> None:
        places = [values + (run + lane - out.first_run) * out.run_bytes for lane in range(runs)]
        for place in places:
            (place + PREFETCH_BYTES).prefetch()
        source = self.memory + (self.first * self.lanes + run - self.first_run) * 8
        with self.code.loop(*rows) as row:
            own = (source + row.index * (8 * self.lanes)).load(DOUBLE, 0, runs).to(kind)
            for lane, place in enumerate(places):
                place.store(own.shuffled([lane]), row.index)

    def squares(self, target: Value, *_: Value) -> None:
        """Row `target` = the sum of the rows' squares."""
        with self.code.loop(0, self.count, carried=[self.zero]) as row:
            value = self.get(self.first + row.index)
            row.carried = [value.times_plus(value, *row.carried)]
        self.set(target, *row.carried)

    def moments(self, means: Value, squares: Value, *_: Value) -> None:
        """Write each row's mean and sum of squared deviations, over this tile's runs that the windows hold.

        These two windows have one entry for each tile, where others have one for each run.
        """
        windows = self._window(means), self._window(squares)
        means, squares = (
            self._this_step(one) + self.first_run // self.lanes * one.run_bytes for one in windows
        )
        start, stop = (run.to(DOUBLE) for run in self._runs_in(windows[0]))
        run = self.code.vector(DOUBLE, range(self.lanes)) + self.first_run.to(DOUBLE)
        is_counted = (start <= run) & (run < stop)
        with self.code.loop(0, self.count) as row:
            values = self.get(self.first + row.index)
            mean = is_counted.choose(values, 0).sum() / (stop - start)
            deviations = is_counted.choose(values - mean, 0)
            means.store(mean, row.index)
            squares.store((deviations * deviations).sum(), row.index)

    def correlate(self, history: Value, sums: Value, *_: Value) -> None:
        """With e the rows, add e(t)' e(t - lag) to row `sums + lag`, and count the e that are not 0 in the next.

        `history` has LAGS rows for each channel, as a ring.
        """
        totals = [sums + lag for lag in range(LAGS + 2)]
        with self.code.loop(0, self.count, carried=[self.get(row) for row in totals]) as channel:
            now, ring = self.get(self.first + channel.index), history + channel.index * LAGS
            past = [now, *(self.get(ring + (self.t + (LAGS - lag)) % LAGS) for lag in range(1, LAGS + 1))]
            self.set(ring + self.t % LAGS, now)
            *products, counted = channel.carried
            channel.carried = [
                *(now.times_plus(then, total) for then, total in zip(past, products, strict=True)),
                now.equals(0).choose(counted, counted + 1),
            ]
        for row, total in zip(totals, channel.carried, strict=True):
            self.set(row, total)

    def _window(self, number: Value) -> Window:
        size = len(Window._fields)
        return Window(*(self.windows.load(INT, number * size + field) for field in range(size)))

    def _this_step(self, window: Window) -> Value:
        place: Value = window.address + (self.t - window.first_step) // window.every * window.step_bytes
        return place

    def _runs_in(self, window: Window) -> tuple[Value, Value]:
        """The range of this tile's runs that a window holds."""
        return self.first_run.maximum(window.first_run), (self.first_run + self.lanes).minimum(window.end_run)

    @contextmanager
    def _cached_spans(self, rows: Value) -> Iterator[tuple[Value, Value]]:
        length = CACHED_ROWS * MOST_LANES // self.lanes
        with self.code.loop(0, rows, length) as span:
            yield span.index, (span.index + length).minimum(rows)
