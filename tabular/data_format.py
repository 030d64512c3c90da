"""The `data` section of a scenario: how to read a table of recorded measurements."""

from collections import Counter
from datetime import date
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from dpblocks.base.errors import quote


def _as_text(value: object) -> object:
    """A header or a code may look like a number or a date to YAML."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float | date) else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_as_text, json_schema_input_type=str | float | bool)]
Texts = Annotated[
    tuple[Text, ...], Field(min_length=1), BeforeValidator(_as_list, json_schema_input_type=Text | list[Text])
]


class DataFormat(BaseModel):
    """A long table has `time`, `agent` and `measurements`. A wide one has `time` and `columns`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    time: Texts = Field(description="The column of numbers or dates; or a column of dates and one of hours.")
    agent: Text | None = Field(None, description="Long: the column that says whose row it is.")
    measurements: Texts | None = Field(None, description="Long: the columns of one agent's y, in order.")
    columns: Texts | None = Field(None, description="Wide: one column for each channel of y, in order.")
    where: dict[Text, Texts] = Field({}, description="Keep only the rows with these values in these columns.")
    agents: Texts | None = Field(None, description="Long: each agent's code, in the order of the model.")
    missing: Texts | None = Field(None, description="More texts that mean no measurement, such as -999.")
    step: Text | None = Field(None, description="The time between steps: 1, '15 min', '1 day', '1 month'.")
    dates: Literal["day_first", "month_first"] | None = Field(None, description="How to read 01/02/2024.")
    timezone: str | None = Field(None, description="The zone of local times, such as Europe/Berlin.")
    gaps: Literal["refuse", "missing", "close"] = Field(
        "refuse", description="A step with no rows: count it as missing, or close up the times."
    )
    duplicates: Literal["refuse", "first", "last", "mean", "sum"] = Field(
        "refuse", description="What to make of several rows for one agent and time."
    )
    unknown_agents: Literal["refuse", "drop"] = Field(
        "refuse", description="What to do with rows of agents that the model does not name."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, where 1.234 is ambiguous.")
    encoding: str | None = Field(None, description="The file's encoding, if it is not found by itself.")

    @field_validator("agents")
    @classmethod
    def _are_distinct(cls, codes: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for code, count in Counter(codes).most_common(1):
            if count > 1:
                raise ValueError(f"lists {quote(code)} twice; put quotes around a code such as '01'")
        return codes

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{quote(name)} is not a time zone; write one such as Europe/Berlin") from None

    @model_validator(mode="after")
    def _is_long_or_wide(self) -> Self:
        long = [key for key in ("agent", "measurements", "agents") if getattr(self, key) is not None]
        if self.columns is not None and long:
            raise ValueError(f"'columns' is for a wide table and '{long[0]}' for a long one; keep one")
        if self.columns is None and (self.agent is None or self.measurements is None):
            raise ValueError("needs 'agent' and 'measurements' for a long table, or 'columns' for a wide one")
        return self
