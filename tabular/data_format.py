"""The `data` section of a scenario: how to read a table of recorded measurements."""

import math
from collections import Counter
from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from dpblocks.base.errors import quote

MAX_ROWS_OF_A_PERSON = 1_000_000_000
MAX_UNSETTLED = 10_000  # steps
# The keys that only say how a file is spelt, or which stretch of time it covers. They may change from day to day.
_NOT_SELECTING = {
    "active",
    "start",
    "end",
    "step",
    "gaps",
    "dates",
    "weeks",
    "decimal",
    "encoding",
    "sheet",
    "unknown_agents",
}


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
ByBlock = Annotated[dict[Text, Texts], Field(min_length=1)]
Count = Annotated[int, Field(ge=1, le=MAX_ROWS_OF_A_PERSON)]


def flat(listed: tuple[str, ...] | dict[str, tuple[str, ...]] | None) -> tuple[str, ...]:
    """The entries of `columns` or `agents`, whether they are one list or a list for each block."""
    return (
        tuple(entry for own in listed.values() for entry in own) if isinstance(listed, dict) else listed or ()
    )


class Limits(BaseModel):
    """The most that one person may contribute to a table of events. Rows past these limits are dropped."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    rows: Count = Field(description="The rows of one person that count, over all time and all agents.")
    rows_per_step: Count | None = Field(None, description="Those in one step. By default, as many as 'rows'.")
    value: tuple[float, float] | None = Field(None, description="Each measurement is clipped to [low, high].")

    @field_validator("value")
    @classmethod
    def _ascends(cls, value: tuple[float, float] | None) -> tuple[float, float] | None:
        if value and not value[0] < value[1]:
            raise ValueError("must be [low, high], with low below high")
        return value

    @property
    def per_step(self) -> int:
        return min(self.rows_per_step or self.rows, self.rows)


class Service(BaseModel):
    """The public dates between which an agent reports."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    start: Text | None = Field(None, alias="from", description="Its first step.")
    end: Text | None = Field(None, alias="to", description="Its last step.")


class DataFormat(BaseModel):
    """A long table has `agent` and `measurements`, a wide one `columns`, and one of events `person` and `limits`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    time: Texts = Field(description="The column of times; or several, such as a date and an hour.")
    agent: Text | None = Field(None, description="Long: the column that says whose row it is.")
    measurements: Texts | None = Field(None, description="Long: the columns of one agent's y, in order.")
    columns: Texts | ByBlock | None = Field(
        None,
        description="Wide: one column for each channel of y, in order; or such a list for each Agent block.",
    )
    person: Text | None = Field(None, description="Events: the column that says which person a row is about.")
    limits: Limits | None = Field(None, description="Events: the most that one person may contribute.")
    inputs: dict[Text, Texts] = Field(
        {},
        description="Public columns that give source blocks their values: one for each of a source's channels.",
    )
    where: dict[Text, Texts] = Field({}, description="Keep only the rows with these values in these columns.")
    exclude: dict[Text, Texts] = Field(
        {}, description="Leave out the rows with these values in these columns."
    )
    agents: Texts | ByBlock | None = Field(
        None,
        description="Long: each agent's code, in the order of the model; or a list for each Agent block.",
    )
    missing: Texts | None = Field(None, description="More texts that mean no measurement, such as -999.")
    absent: Literal[0] | None = Field(None, description="0: a step or an agent with no row counted nothing.")
    start: Text | None = Field(None, alias="from", description="The first step. Earlier rows are left out.")
    end: Text | None = Field(None, alias="to", description="The last step. Later rows are left out.")
    active: dict[Text, Service] = Field(
        {}, description="Agents' dates of service. Outside them an agent counts nothing, and is not missing."
    )
    settles: int = Field(
        0, ge=0, le=MAX_UNSETTLED, strict=True, description="A step's rows may change for so many more steps."
    )
    cumulative: bool = Field(False, description="The table has running totals, whose increments are y.")
    step: Text | None = Field(None, description="The time between steps: 1, '15 min', '1 day', '1 month'.")
    dates: Literal["day_first", "month_first"] | None = Field(None, description="How to read 01/02/2024.")
    weeks: Literal["iso", "cdc"] | None = Field(None, description="How the weeks of a year are numbered.")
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
    sheet: Text | None = Field(None, description="The sheet of a workbook, or the file in a zip archive.")

    @field_validator("agents")
    @classmethod
    def _are_distinct(cls, codes: Any) -> Any:
        for code, count in Counter(flat(codes)).most_common(1):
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
    def _is_of_one_kind(self) -> Self:
        long = [
            key for key in ("agent", "measurements", "agents", "person") if getattr(self, key) is not None
        ]
        if self.columns is not None and long:
            raise ValueError(f"'columns' is for a wide table and '{long[0]}' for a long one; keep one")
        if self.columns is None and self.measurements is None and self.person is None:
            raise ValueError(
                "needs 'agent' and 'measurements' for a long table, 'columns' for a wide one, "
                "or 'person' and 'limits' for one with a row for each event"
            )
        if self.agents is not None and self.agent is None:
            raise ValueError("'agents' lists codes, so it needs 'agent', the column that holds them")
        if self.hides_rows and self.gaps == "close":
            raise ValueError("'gaps: close' would show which steps have no rows; remove it")
        if self.hides_rows and self.cumulative:
            key = "person" if self.person else "absent"
            raise ValueError(
                f"'cumulative' does not go with '{key}': a total with no row is not a total of 0"
            )
        return self

    @model_validator(mode="after")
    def _has_public_inputs(self) -> Self:
        for key in ("absent", "person") if self.inputs else ():
            if getattr(self, key) is not None:
                raise ValueError(f"'inputs' does not go with '{key}': an input would show which rows exist")
        if self.inputs and self.settles:
            raise ValueError("'inputs' does not go with 'settles'")
        for column in set(flat(self.inputs)) & {*flat(self.columns), *flat(self.measurements)}:
            raise ValueError(
                f"the column {quote(column)} is measured, so 'inputs' would publish it without noise"
            )
        return self

    @model_validator(mode="after")
    def _limits_each_person(self) -> Self:
        if self.person is None:
            if self.limits is not None:
                raise ValueError("'limits' needs 'person', the column that says whose rows they are")
        elif self.limits is None:
            raise ValueError("'person' needs 'limits', such as 'limits: {rows: 4, rows_per_step: 1}'")
        elif self.measurements and self.limits.value is None:
            raise ValueError("to add up 'measurements', 'limits' needs 'value: [low, high]'")
        elif not self.measurements and self.limits.value is not None:
            raise ValueError("'value' under 'limits' has no effect without 'measurements': rows are counted")
        elif self.duplicates not in ("refuse", "sum"):
            raise ValueError(
                f"'duplicates: {self.duplicates}' does not go with 'person', whose rows are added up"
            )
        return self

    @property
    def hides_rows(self) -> bool:
        """Whether it is private which rows exist. If so, nothing but the values of y may depend on them."""
        return self.person is not None or self.absent is not None

    @property
    def lists_events(self) -> bool:
        """Whether each row is an event, which adds to the step in which it falls."""
        return self.person is not None or (self.absent is not None and self.duplicates == "sum")

    @property
    def row_size(self) -> float:
        """The largest 2-norm of one event's row, once it is clipped."""
        if not (self.limits and self.limits.value and self.measurements):
            return 1.0
        return max(map(abs, self.limits.value)) * math.sqrt(len(self.measurements))

    @property
    def selection(self) -> dict[str, Any]:
        """The keys that choose rows and combine them into y, as JSON. One release keeps them throughout."""
        return self.model_dump(mode="json", exclude=_NOT_SELECTING, exclude_defaults=True)

    @property
    def protection(self) -> str | None:
        """Who is protected from what, for the statement of a release from a table of events."""
        if self.limits is None:
            return None
        clipped = ""
        if self.limits.value:
            clipped = f", with each value clipped to [{self.limits.value[0]:g}, {self.limits.value[1]:g}]"
        return (
            f"Whether any one person, identified by the column {quote(self.person)}, is in the table at all, with "
            f"all their rows, at whichever agents. Only a person's first {self.limits.rows:,} row(s) count, and at "
            f"most {self.limits.per_step:,} in one step{clipped}. The published values leave out the rest."
        )

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the rows of the table give away, as far as these settings show. It is the same for every table."""
        found = [
            f"The column {quote(column)} is not protected: '{source}' takes its values as they are."
            for source, columns in self.inputs.items()
            for column in columns
        ]
        if not self.hides_rows and self.duplicates == "sum":
            found.append(
                "Rows are added up, but a step or an agent with no row counts as missing, and that is not hidden: "
                "one more row can fill an empty cell, or change the steps and how the times are read. If no row "
                "means that nothing was counted, as in a list of cases, set 'absent: 0' under 'data'."
            )
        if self.hides_rows and self.duplicates in ("first", "last", "mean"):
            found.append(
                f"With 'duplicates: {self.duplicates}', one more row can displace or dilute another of its agent "
                "and step. That is hidden only if it changes their combined value by at most rho."
            )
        keys = {"from": self.start, "to": self.end, "step": self.step}
        if self.hides_rows and (unset := [f"'{key}'" for key, value in keys.items() if value is None]):
            found.append(
                "The steps are taken from the times of the rows, so one row can change them and the step that "
                f"another row is in, and that is not hidden. To hide it, set {', '.join(unset)} under 'data'."
            )
        if not self.lists_events and (
            numbers := [text for text in self.missing or () if text[:1].isdecimal()]
        ):
            found.append(
                f"A value of {quote(numbers[0])} counts as missing, and what is missing is not hidden. So if a "
                "measurement can be that number, it is revealed."
            )
        if self.cumulative:
            found.append(
                "The table holds running totals, and rho applies to their increments. One more case changes one "
                "increment. A change to a single total changes two, so it counts as sqrt(2) times its size, or as "
                "twice its size under events adjacency."
            )
        if self.settles:
            found.append(
                f"A step is provisional until {self.settles:,} more step(s) are published, and then final. "
                "A correction after that is ignored, and nothing tells whether there was one."
            )
        return tuple(found)
