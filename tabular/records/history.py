"""What one table passes on to the next, so that a daily job reads them all alike."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator

from dpblocks.tabular.numeric_cells import Mark
from dpblocks.tabular.records.dates import DAY, LARGEST, SECOND, Order
from dpblocks.tabular.records.interval import Interval

Clock: TypeAlias = Literal["number", "local", "utc"]
Key = Annotated[int, Field(ge=-2 * LARGEST * SECOND, le=2 * LARGEST * SECOND)]


class History(BaseModel):
    """The agents' codes, the steps so far, and how the tables write dates and numbers. It holds no measurement."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    agents: tuple[str, ...]
    clock: Clock
    step: str | None  # None while there has been only one time
    first: Key
    last: Key
    first_offset: int = Field(0, gt=-DAY, lt=DAY)  # from the first key to local time
    dates: Order | None = None
    decimal: Mark | None = None

    @field_validator("step")
    @classmethod
    def _is_a_step(cls, text: str | None) -> str | None:
        if text is not None and Interval.parse(text) is None:
            raise ValueError("is not a step")
        return text
