"""Writes the times of steps as text, for the published table: numbers, ISO dates or weeks of the year."""

import re
from datetime import date, timedelta

from dpblocks.tabular.records.dates import NO_OFFSET, Weeks
from dpblocks.tabular.records.interval import DAY, MINUTE, SECOND, Ticks


def number_text(ticks: int) -> str:
    whole, part = divmod(abs(ticks), SECOND)
    return "-" * (ticks < 0) + (f"{whole}.{part:06}".rstrip("0") if part else str(whole))


def date_texts(wall: Ticks, offsets: Ticks, sample: str) -> tuple[str, ...]:
    """ISO dates in the style of the text `sample`, with as many digits as they need."""
    colons = re.search(r"\d:\d\d(:\d\d)?", sample)
    coarsest = 0 if colons is None else 2 if colons[1] else 1
    units = (("D", DAY), ("m", MINUTE), ("s", SECOND), ("ms", 1000), ("us", 1))[coarsest:]
    unit = next(unit for unit, size in units if not (wall % size).any())
    texts: list[str] = wall.astype("M8[us]").astype(f"M8[{unit}]").astype(str).tolist()
    if unit == "D":
        return tuple(texts)
    between = "T" if re.search(r"\dT\d", sample) else " "
    endings = {NO_OFFSET: ""} | ({0: "Z"} if sample.endswith("Z") else {})
    for offset in set(offsets.tolist()) - set(endings):
        hours, minutes = divmod(abs(offset) // MINUTE, 60)
        endings[offset] = f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
    pairs = zip(texts, offsets.tolist(), strict=True)
    return tuple(text.replace("T", between) + endings[offset] for text, offset in pairs)


def week_texts(wall: Ticks, weeks: Weeks) -> tuple[str, ...]:
    """The week that each day is in, as 2024-W05. A week belongs to the year that holds its fourth day."""
    days: list[date] = wall.astype("M8[us]").astype("M8[D]").tolist()
    fourths = (day + timedelta(days=3 - (day.weekday() + (weeks == "cdc")) % 7) for day in days)
    return tuple(f"{day.year}-W{(day.timetuple().tm_yday + 6) // 7:02}" for day in fourths)
