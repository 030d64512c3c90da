"""What a daily job remembers of its earlier tables, so that it reads the next one in the same way."""

import base64
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    field_validator,
    model_validator,
)

from dpblocks.tabular.numeric_cells import Mark
from dpblocks.tabular.records.dates import Order, Weeks
from dpblocks.tabular.records.interval import DAY, LARGEST, SECOND, Interval
from dpblocks.tabular.records.persons import ROWS_USED

Clock: TypeAlias = Literal["number", "local", "utc"]
Key = Annotated[int, Field(ge=-2 * LARGEST * SECOND, le=2 * LARGEST * SECOND)]
Dates: TypeAlias = (
    tuple[str | None, str | None] | None
)  # an agent's `from` and `to`; None if it has never served
Packed = Annotated[
    bytes,
    BeforeValidator(
        lambda value: base64.b64decode(value, validate=True) if isinstance(value, str) else value
    ),
    PlainSerializer(lambda raw: base64.b64encode(raw).decode(), when_used="json"),
]


class History(BaseModel):
    """The agents' codes, the steps so far, and how the tables write dates.

    `persons` is private: it holds, as an array of ROWS_USED, how many rows of each person have counted so far.
    `settled_persons` is the same for the final versions. `recent_cells` is private too: it has the table's values
    at the steps whose keys are in `recent`. `service` has the dates of `active`, by the agent's position.
    `old_last` is the key of the last step that was published from a state of format 1 or 2, and `old_weeks` how
    it numbered weeks. Times were read a little differently then, and the steps up to it keep their keys and labels.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    agents: tuple[str, ...]
    clock: Clock
    step: str | None  # None while there has been only one time
    first: Key
    last: Key
    first_offset: int = Field(0, gt=-DAY, lt=DAY)  # from the first key to local time
    dates: Order | None = None
    weeks: Weeks | None = None
    decimal: Mark | None = None  # only in states that dpblocks 0.1 began, which inferred it from the cells
    persons: Packed = Field(default=b"", repr=False)
    settled_persons: Packed = Field(default=b"", repr=False)
    recent: tuple[Key, ...] = ()
    recent_cells: Packed = Field(default=b"", repr=False)
    service: dict[int, Dates] = {}
    old_last: Key | None
    old_weeks: Weeks | None = None

    @model_validator(mode="before")
    @classmethod
    def _marks_old_steps(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or "old_last" in fields:
            return fields
        return {**fields, "old_last": fields.get("last"), "old_weeks": fields.get("weeks")}

    @field_validator("step")
    @classmethod
    def _is_a_step(cls, text: str | None) -> str | None:
        if text is not None and Interval.parse(text) is None:
            raise ValueError("is not a step")
        return text

    @field_validator("persons", "settled_persons")
    @classmethod
    def _is_whole(cls, raw: bytes) -> bytes:
        if len(raw) % ROWS_USED.itemsize:
            raise ValueError("is cut short")
        return raw
