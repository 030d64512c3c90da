"""How a study is to be carried out, as opposed to what it computes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from dpblocks.design.solve import Options


@dataclass(frozen=True)
class Request:
    """The flags of `dpblocks run`. `tell` gets remarks, and `show` the fraction done with what is under way."""

    out: Path | None = None
    workers: int | None = None
    scheduler: str | None = None
    resume: bool = False
    force: bool = False
    replay: int | None = None
    solving: Options = field(default_factory=Options)
    data: Path | None = None
    tell: Callable[[str], None] = lambda _: None
    show: Callable[[float, str], None] = lambda *_: None
