"""The first stage: a matrix that combines the measurements before the privacy noise. And its sums, after it."""

from collections.abc import Sequence

from scipy import linalg

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Block, Site, Terms, static
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING

MAX_MEMORY = 8
# The terms of s+ = A s + B in, out = C s + D in, by their letters.
LETTERS = {"A": (STATE, STATE), "B": (STATE, "in"), "C": ("out", STATE), "D": ("out", "in")}


class Aggregator(Multiplier):
    """out = D in. With `D: optimal`, D has sensitivity 1 and minimises the metric downstream.

    A sum cannot tell its agents apart, so its filter does badly when a report is lost or the agents are not
    linear. With `individual: s`, each input channel also goes out by itself, after the rows of D. For an optimal
    D* the whole matrix is [sqrt(1 - s) D*; sqrt(s) diag(1 / rho)], whose sensitivity is still 1.

    With `memory: r` it is a filter, s(t+1) = A s + B in, out = C s + D in, whose entries have order r. It spends the
    sensitivity on the frequencies that matter, and the Kalman filter undoes it. It is never worse than the best matrix.

    Parameters:
        D: The aggregation matrix, or `optimal`.
        max_rows: The most rows that an optimal D may have. They are the channels to transmit.
        individual: The share, from 0 to 1, of each agent's budget that goes to a channel of its own.
            The rows of a D that you write stay as they are, and the added rows are scaled to them.
        missing: The fraction of the reports that you expect to lose, below 1. `individual` is then
            chosen to make the metric least under that loss. Before an AdaptiveFilter it is 0.02,
            or 0 if losses are rare or no Select after the filter picks out the rows of D.
        memory: The order, up to 8, of a filter that is designed together with an optimal D; 1 or 2 is usually
            enough. The agents need `adjacency: events`.
    """

    D: Matrix
    max_rows: int | None = None
    individual: float | None = None
    missing: float | None = None
    memory: int | None = None

    @property
    def is_optimal(self) -> bool:
        return isinstance(self.D, str) and self.D.strip() == "optimal"

    @property
    def is_designed(self) -> bool:
        return self.is_optimal or bool(self.individual or self.missing)

    @property
    def is_static_gain(self) -> bool:
        has_state = self.memory or type(self).states is not Aggregator.states
        return self.steps_by_matrices and not (has_state or self._defines("draws", "known"))

    def check(self) -> None:
        require_between("memory", self.memory, 0, MAX_MEMORY)
        if self.memory and not self.is_optimal:
            cure = "For a filter of your own, add a StateSpace block."
            raise InputError("applies only to 'D: optimal'", cure=cure, at=("memory",))
        require_between("max_rows", self.max_rows, 1)
        require_between("individual", self.individual, 0, 1)
        if self.max_rows is not None and not self.is_optimal:
            raise InputError("applies only to 'D: optimal'", at=("max_rows",))
        if self.missing is not None and not 0 <= self.missing < 1:
            cause = f"must be at least 0 and below 1; found {self.missing:g}"
            raise InputError(cause, cure="For 2% of the reports, write 0.02.", at=("missing",))
        if self.individual is not None and self.missing is not None:
            raise InputError(
                "has both 'individual' and 'missing'", cure="Keep one: 'missing' chooses 'individual'."
            )

    @property
    def written(self) -> Matrix:
        return self.D

    def matrix(self, site: Site) -> SignalMatrix:
        return site.aggregation() if self.is_designed else self.written_rows(site)

    def states(self, site: Site) -> int:
        terms = site.aggregation_memory() if self.memory else {}
        return terms[STATE, STATE].shape[0] if terms else 0

    def matrices(self, site: Site) -> Sequence[Terms]:
        steps = super().matrices(site)
        return [{**steps[0], **site.aggregation_memory()}] if self.memory else steps

    def written_rows(self, site: Site) -> SignalMatrix:
        """D as it was written, without any individual channels."""
        with inside("D"):
            try:
                return read_map(self.D, site.scope, site.layout())
            except InputError as error:
                if isinstance(self.D, str) and self.D.lower().startswith("opt"):
                    error.cure = "Did you mean 'optimal'?"
                raise


class Reconcile(Block):
    """Makes noisy subtotals and their totals add up, by least squares. Each is then more accurate than it was.

        out = in - S N' (N S N')^-1 N in

    S is the covariance of the privacy noise on its input, and N y = 0 are the sums that the input obeys without
    that noise. Both come from the wiring, so only matrices may stand between the agents and this block. It costs no
    privacy. An AdaptiveFilter does the same by itself. More than 500 channels are passed on unchanged.
    """

    @property
    def follows_input(self) -> bool:
        return True

    @property
    def is_designed(self) -> bool:
        return True

    def matrices(self, site: Site) -> Sequence[Terms]:
        signal, identity = site.noisy_input(), Operator.identity(site.width())
        if not len(N := signal.constraints):
            return static([identity])
        spread = signal.noise @ (signal.noise.T @ N.T)
        # Where the noise itself adds up, N S N' is only rounding.
        floor = FACTORIZATION_ROUNDING * ((abs(N) @ abs(signal.noise)) ** 2).sum()
        return static([identity - Operator.of(spread @ linalg.pinvh(N @ spread, atol=floor) @ N)])


BLOCKS = (Aggregator, Reconcile)
