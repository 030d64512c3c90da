"""What is measured in every run, whatever is logged: the loss, the traces and the filters' innovations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.graphs.compile.program import Probe
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.fused_engine import Chunk
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.log.format import LAGS
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

TRACE_CHANNELS, INNOVATION_CHANNELS = 8, 4
MOST_WHITENED = 200  # channels, up to which redundant ones are looked for


@dataclass(frozen=True)
class Gauges:
    fused: Fused
    steps: int
    burn_in: int

    @cached_property
    def traces(self) -> Mapping[str, Probe]:
        return {name: _leading(probe, TRACE_CHANNELS) for name, probe in self.fused.program.traces.items()}

    @cached_property
    def innovations(self) -> Mapping[str, Probe]:
        probes = {}
        for name, part in self.fused.program.parts.items():
            if isinstance(part.block, KalmanFilter) and part.is_linear:
                width = part.widths["innovation"]
                first = Operator.selection(np.arange(min(width, INNOVATION_CHANNELS)), width)
                probes[name] = Probe(first.shape[0], [{Port(name, "innovation"): first}])
        return probes

    @property
    def settled(self) -> int:
        """The step from which innovations count. A steady-state filter's are not white while it starts up."""
        return max(self.burn_in, self.steps // 2)

    @cached_property
    def trace_width(self) -> int:
        return sum(probe.width for probe in self.traces.values())

    @cached_property
    def innovation_width(self) -> int:
        return sum(probe.width for probe in self.innovations.values())

    def read(self, chunk: Chunk) -> tuple[Array, Array] | tuple[None, None]:
        """The loss (steps, runs) and the traces (steps, channels, runs), if there is a metric."""
        if (residual := self.fused.program.residual) is None:
            return None, None
        found = chunk.read(partial(self.fused.probes, "loss", [*self.traces.values(), residual]))
        traces, errors = np.split(found, [self.trace_width], axis=1)
        return np.einsum("tcr,tcr->tr", errors, errors), traces

    def correlate(self, chunk: Chunk, latest: Array, sums: Array) -> None:
        """Add a chunk to `sums` (lags + 1, channels, runs) of e(t) e(t - lag). `latest` holds the last few e."""
        if not self.innovations or chunk.first + chunk.count <= self.settled:
            return
        found = chunk.read(partial(self.fused.probes, "innovations", list(self.innovations.values())))
        new = found[max(self.settled - chunk.first, 0) :]
        joined = np.empty_like(new, shape=(LAGS + len(new), *new.shape[1:]))
        joined[:LAGS], joined[LAGS:] = latest, new
        for lag in range(LAGS + 1):
            sums[lag] += np.einsum("tcr,tcr->cr", new, joined[LAGS - lag : len(joined) - lag])
        latest[...] = joined[-LAGS:]

    def correlations(self, sums: Array) -> dict[str, Array]:
        """Each filter's statistics, of shape (runs, lags + 1)."""
        pairs = (self.steps - self.settled - np.arange(LAGS + 1)).astype(np.float64)
        pairs[pairs <= 0] = np.nan
        return {
            name: sums[:, at].sum(axis=1).T / (pairs * self._variances[name])
            for name, at in spans(self.innovations).items()
        }

    @cached_property
    def _variances(self) -> dict[str, float]:
        """What a right model gives for the sum of the squares of each filter's channels; NaN for 0."""
        variances = {}
        for name, probe in self.innovations.items():
            terms = self.fused.program.parts[name].terms or ()
            steps = range(self.settled, min(self.steps, self.settled + len(terms)))
            whiteners = (at_step(terms, t)["innovation", "in"] for t in steps)
            variances[name] = float(np.mean([_variance(one, probe.width) for one in whiteners])) or np.nan
        return variances


def spans(probes: Mapping[str, Probe], start: int = 0) -> dict[str, slice]:
    """Where each probe's channels are, when they stand side by side."""
    found = {}
    for name, probe in probes.items():
        found[name], start = slice(start, start + probe.width), start + probe.width
    return found


def _leading(probe: Probe, most: int) -> Probe:
    if probe.width <= most:
        return probe
    return Probe(
        most, [{port: matrix.rows(slice(most)) for port, matrix in form.items()} for form in probe.steps]
    )


def _variance(whitener: Operator, channels: int) -> float:
    """The whitened innovation's covariance is the projection on the whitener's range."""
    if whitener.shape[0] > MOST_WHITENED and (sparse.issparse(whitener.base) or whitener.rank):
        return float(whitener.rows(slice(channels)).dense().any(axis=1).sum())
    matrix = whitener.dense()
    lengths = np.linalg.norm(matrix, axis=0)
    directions, sizes, _ = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1))
    return float(np.sum(directions[:channels, sizes > 1e-9] ** 2))
