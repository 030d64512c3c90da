"""The privacy ledger: a running total of what several releases have spent, with a cap, in a JSON file.

Releases compose as Gaussian differential privacy does: the squares of their mu add (Dong, Roth and Su, 2022). For
Gaussian noise that is exact. The cap is the largest total mu that still gives the ledger's epsilon and delta.

A release with a state is charged once, however often it goes on. Its entry holds a digest of the noisy values
published so far. A copy of the state that has fallen behind no longer matches, and is charged as a new release.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.runner.release.guarded_file import locked, written
from dpblocks.runner.release.state import State
from dpblocks.theory.gaussian_dp import Privacy, epsilon_at

FORMAT_VERSION = 1
PATIENCE = 10.0  # seconds; a job holds the lock only while it saves its state


class Entry(BaseModel):
    """One release. `hidden` says what its mu protects. `digest` is of its first `steps`, if they have times."""

    model_config = ConfigDict(frozen=True)

    name: str
    charged: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    mu: float = Field(ge=0, allow_inf_nan=False)
    hidden: str
    steps: int = Field(default=0, ge=0)
    digest: str | None = None


class Ledger(BaseModel):
    """The cap (`epsilon`, `delta`), and the releases so far."""

    model_config = ConfigDict(frozen=True)

    format: Literal["dpblocks ledger"]
    format_version: int
    epsilon: float = Field(gt=0, allow_inf_nan=False)
    delta: float = Field(gt=0, lt=1)
    releases: tuple[Entry, ...]

    @property
    def mu(self) -> float:
        """That of all the releases together."""
        return math.hypot(*(entry.mu for entry in self.releases))

    @property
    def mu_left(self) -> float:
        """The most that one more release may have."""
        return math.sqrt(max(Privacy(self.epsilon, self.delta).multiplier ** -2 - self.mu**2, 0))

    @property
    def spent(self) -> float:
        """The epsilon of all the releases together, at the ledger's delta."""
        return epsilon_at(self.mu, self.delta)

    @property
    def left(self) -> float:
        """The largest epsilon that one more release may have, at the ledger's delta."""
        return epsilon_at(self.mu_left, self.delta)

    def save(self, path: Path) -> None:
        with written(path) as file:
            file.write(self.model_dump_json(indent=2).encode() + b"\n")


def start(path: Path, cap: Privacy) -> Ledger:
    """Write a ledger with nothing spent. An existing file is never replaced."""
    with locked(path, PATIENCE):
        if path.exists():
            cure = (
                "A ledger keeps its cap. Leave out --epsilon and --delta to see it, or choose another name."
            )
            raise InputError(f"{path} exists", cure=cure)
        ledger = Ledger(
            format="dpblocks ledger",
            format_version=FORMAT_VERSION,
            epsilon=cap.epsilon,
            delta=cap.delta,
            releases=(),
        )
        ledger.save(path)
    return ledger


def load(path: Path) -> Ledger:
    if not path.is_file():
        cure = f"Check the name, or start one: dpblocks ledger {path} --epsilon E --delta D"
        raise InputError(f"there is no ledger {path}", cure=cure)
    try:
        ledger = Ledger.model_validate_json(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except ValidationError:
        cure = "Restore its latest copy. A new ledger would forget what has been spent."
        raise InputError(f"{path} is damaged, or is not a ledger", cure=cure) from None
    if ledger.format_version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer dpblocks", cure="Upgrade dpblocks.")
    return ledger


class Account:
    """One release's standing in a ledger. `name`, `mu` and `hidden` are those of its `Entry`."""

    def __init__(self, path: Path, name: str, mu: float, hidden: str) -> None:
        self._path, self._entry = path.absolute(), Entry(name=name, mu=mu, hidden=hidden)
        self._shown, self._has_paid = path, False
        load(path)

    def require_room(self, state: State) -> None:
        """Refuse early, before a table is read. `charging` checks again, under the lock."""
        if not self._has_paid and self._position(ledger := load(self._path), state) is None:
            self._with_entry(ledger, self._entry)

    @contextmanager
    def charging(self, before: State, after: State) -> Iterator[None]:
        """Around the saving of a state. A new release is charged first, and refunded if the saving fails.

        One that goes on is only brought up to date, and afterwards, so that a crash in between cannot charge it twice.
        """
        steps = len(after.published)
        if self._has_paid:
            yield
            return
        progress = {"steps": steps, "digest": after.digest(steps)}
        with locked(self._path, PATIENCE):
            ledger = load(self._path)
            if (position := self._position(ledger, before)) is None:
                self._with_entry(ledger, self._entry.model_copy(update=progress)).save(self._path)
                try:
                    yield
                except BaseException:
                    with suppress(OSError):
                        ledger.save(self._path)
                    raise
            else:
                yield
                entries = list(ledger.releases)
                entries[position] = entries[position].model_copy(update=progress)
                ledger.model_copy(update={"releases": tuple(entries)}).save(self._path)
        self._has_paid = (
            not steps
        )  # steps with no times leave no digest, and no other job can go on from them

    def _position(self, ledger: Ledger, state: State) -> int | None:
        """That of the entry whose steps are the first of this state's."""
        for position, entry in enumerate(ledger.releases):
            if entry.digest is not None and entry.digest == state.digest(entry.steps):
                return position
        return None

    def _with_entry(self, ledger: Ledger, entry: Entry) -> Ledger:
        after = ledger.model_copy(update={"releases": (*ledger.releases, entry)})
        if not Privacy(ledger.epsilon, ledger.delta).admits(after.mu):
            raise PrivacyError(
                f"this release would bring the total in {self._shown} to epsilon {after.spent:.7g}, "
                f"past its cap of {ledger.epsilon:.7g} (at delta {ledger.delta:g})",
                cure=f"Nothing was published. To see what is left, run: dpblocks ledger {self._shown}",
            )
        return after
