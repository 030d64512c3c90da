"""The errors that users meet. Each names a place, a cause and, where there is one, a cure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import ClassVar, TypeAlias

KeyPath: TypeAlias = tuple[str | int, ...]


@dataclass(frozen=True)
class Place:
    """A file, and a line in it counted from 1."""

    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class DpblocksError(Exception):
    """Work that failed. The base of every error that dpblocks raises on purpose.

    `at` is the path of keys to the culprit, for a caller that knows the file to turn into a `place`.
    `path` holds the ports, each as (block, port), along a leak or around a loop.
    """

    exit_status: ClassVar[int] = 1

    def __init__(
        self,
        cause: str,
        *,
        cure: str = "",
        detail: str = "",
        place: Place | None = None,
        at: KeyPath = (),
        block: str | None = None,
        path: Sequence[tuple[str, str]] = (),
    ) -> None:
        super().__init__(cause)
        self.cause, self.cure, self.detail = cause, cure, detail
        self.place, self.at, self.block, self.path = place, at, block, tuple(path)

    def __str__(self) -> str:
        head = f"{self.place}: {self.cause}" if self.place else self.cause
        detail = [f"  {line}" for line in self.detail.splitlines()]
        return "\n".join([head, *detail, *([self.cure] if self.cure else [])])

    def each(self) -> Sequence["DpblocksError"]:
        """The single errors that this one stands for."""
        return (self,)


class InputError(DpblocksError):
    """A file, setting or argument that cannot be used."""

    exit_status = 2


class PrivacyError(DpblocksError):
    """Going on would break the privacy promise."""

    exit_status = 3


class ModeError(InputError):
    """A mode that is not asymptotically stable, and is unobservable or uncontrollable.

    `state` is the index of the state in which the mode is largest, so that a caller can name the agent.
    """

    def __init__(self, cause: str, *, eigenvalue: complex = 0, state: int = 0, cure: str = "") -> None:
        super().__init__(cause, cure=cure)
        self.eigenvalue, self.state = eigenvalue, state


class SeveralErrors(InputError):
    """Mistakes that were found together."""

    def __init__(self, errors: Sequence[DpblocksError]) -> None:
        super().__init__(f"{len(errors)} mistakes")
        self.errors = tuple(errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))

    def each(self) -> Sequence[DpblocksError]:
        return self.errors

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SeveralErrors, (self.errors,)


def raise_together(errors: Iterable[DpblocksError]) -> None:
    """Raise all the distinct errors as one, in the order of the file. Do nothing if there are none."""
    distinct = list({(str(one), one.at): one for error in errors for one in error.each()}.values())
    distinct.sort(key=lambda error: (error.place.file, error.place.line or 0) if error.place else ("", 0))
    if len(distinct) == 1:
        raise distinct[0]
    if distinct:
        raise SeveralErrors(distinct)


def visible(text: str) -> str:
    """One line of a user's text, with the characters that cannot be shown spelt out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def nearest_place(places: Mapping[KeyPath, Place], path: KeyPath) -> Place | None:
    """The place of a path, or else of the closest thing that holds it."""
    return next((places[path[:size]] for size in range(len(path), -1, -1) if path[:size] in places), None)


def nearest_name(name: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(name.lower()[:100], by_lower_case, n=1, cutoff=likeness)
    return by_lower_case[nearest[0]] if nearest else None


def suggest(name: str, known: Iterable[str]) -> str:
    """A cure for a misspelt name: the nearest known one, or else the choices."""
    choices = sorted(set(known))
    if (nearest := nearest_name(name, choices)) is not None:
        return f"Did you mean '{nearest}'?"
    return f"Choose from: {', '.join(choices[:30])}." if choices else "There are none to choose from."


def quote(value: object) -> str:
    """A user's value, short and printable, for a message."""
    if value is None:
        return "nothing"
    if isinstance(value, Mapping | list | tuple):
        return "a mapping" if isinstance(value, Mapping) else "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge whole number"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
