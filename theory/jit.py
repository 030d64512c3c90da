"""Compiles a numerical loop with Numba, and keeps the machine code on disk where that is possible.

Importing Numba takes a quarter of a second, so import a module that uses this one only where its loop is needed.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(function: Loop) -> Loop:
    """Decorates a function to be compiled at its first call. It releases Python's lock, and divides as NumPy does."""
    dispatcher: Any = njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # there is no folder in which to keep the machine code
        dispatcher._cache = _OptionalCache(function)  # as njit(cache=True) does with Numba's own class
    return cast(Loop, dispatcher)


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, except that a file which cannot be read or written only costs a compilation.

    After a failure the index is emptied. Numba writes it before the code, so it may name the code of an older source.
    """

    def load_overload(self, *arguments: Any) -> Any:
        return self._attempt(super().load_overload, *arguments)

    def save_overload(self, *arguments: Any) -> None:
        self._attempt(super().save_overload, *arguments)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # unpickling a damaged file may raise anything
            with suppress(OSError):
                self.flush()
            return None
