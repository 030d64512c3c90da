"""The privacy ledger: a running total of what several releases have spent, with a cap, in a JSON file.

Releases compose as Gaussian differential privacy does: the squares of their mu add (Dong, Roth and Su, 2022). For
Gaussian noise that is exact. The cap is the largest total mu that still gives the ledger's epsilon and delta.

A release with a state is charged once, however often it goes on. Its entry holds the receipt of its latest noise
that may have gone out. A copy of the state that has fallen behind lacks that receipt, and is charged as a new release.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Protocol

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dpblocks.base.errors import DpblocksError, InputError, PrivacyError
from dpblocks.runner.release.guarded_file import locked, written
from dpblocks.runner.release.store import Store
from dpblocks.theory.gaussian_dp import Privacy, epsilon_at

FORMAT_VERSION = 1
PATIENCE = 10.0  # seconds; a job holds the lock only while it saves its state


class Receipts(Protocol):
    """A release's state, or an agent's record of what it sent."""

    def has(self, receipt: str | None) -> bool: ...


class Entry(BaseModel):
    """One release. `hidden` says what its mu protects. `digest` is the receipt. `steps` counts those with times."""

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
        with written(path) as draft:
            draft.write_bytes(self.model_dump_json(indent=2).encode() + b"\n")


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


def locate(given: Path | None, state: Path, store: Store) -> Path | None:
    """The ledger of a release with a state: the one that it remembers, unless that has been moved to `given`.

    Steps that went out unknown to that ledger could go out again, from an older copy of the state, at no charge.
    """
    places = [state.resolve().parent / one for one in store.saved.header.ledger] if store.saved else []
    own = next((place.resolve() for place in places if place.is_file()), None)
    if places and not (given or own):
        cure = "Restore it, or name its new place with --ledger."
        raise InputError(f"{state} is charged to the ledger {places[-1]}, which is not there", cure=cure)
    if given and own and own != given.resolve() and _position(load(given), store) is None:
        cure = "A release has one ledger. Name that one, or leave out --ledger."
        raise InputError(f"{state} is charged to the ledger {own}, and not to {given}", cure=cure)
    return given or own


def places_of(path: Path, state: Path) -> tuple[str, ...]:
    """The relative path finds the ledger if both files are moved, and the absolute if only the state is."""
    with suppress(ValueError):  # on Windows, another drive
        return os.path.relpath(path.resolve(), state.resolve().parent), str(path.resolve())
    return (str(path.resolve()),)


def charged(path: Path, entry: Entry, store: Receipts) -> tuple[Ledger, Ledger]:
    """The ledger as it is, and with this release charged or brought up to date. Nothing is written."""
    ledger = load(path)
    entries = list(ledger.releases)
    if (position := _position(ledger, store)) is None:
        entries.append(entry)
    else:
        entries[position] = entries[position].model_copy(
            update={"steps": entry.steps, "digest": entry.digest, "hidden": entry.hidden}
        )
    after = ledger.model_copy(update={"releases": tuple(entries)})
    if position is None and not Privacy(ledger.epsilon, ledger.delta).admits(after.mu):
        raise PrivacyError(
            f"this release would bring the total in {path} to epsilon {after.spent:.7g}, "
            f"past its cap of {ledger.epsilon:.7g} (at delta {ledger.delta:g})",
            cure=f"Nothing was published. To see what is left, run: dpblocks ledger {path}",
        )
    return ledger, after


@contextmanager
def charging(path: Path, entry: Entry, store: Receipts) -> Iterator[None]:
    """Around the saving of a state: the cap is checked before it, and the ledger written after it.

    A job that ends in between leaves a state with steps that have not gone out. The next call charges for those very
    values. The other order would leave a charge that no state can claim.
    """
    with locked(path, PATIENCE):
        before, after = charged(path, entry, store)
        yield
        try:
            if after != before:
                after.save(path)
        except BaseException:  # it may have failed after its renaming, and nothing will go out
            with suppress(OSError, DpblocksError):
                if load(path) != before:
                    before.save(path)
            raise


def refund(path: Path, receipt: str) -> None:
    """Take back the charge, if there was one, of a release of which nothing went out and nothing is kept."""
    with locked(path, PATIENCE):
        ledger = load(path)
        others = tuple(entry for entry in ledger.releases if entry.digest != receipt)
        if others != ledger.releases:
            ledger.model_copy(update={"releases": others}).save(path)


def _position(ledger: Ledger, store: Receipts) -> int | None:
    return next((at for at, entry in enumerate(ledger.releases) if store.has(entry.digest)), None)
