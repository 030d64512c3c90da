"""Escaping users' text for a CSV file, so that a spreadsheet shows it and does not run it."""

import re
from functools import lru_cache

# A formula may also start after a semicolon or a tab, where some spreadsheets split a line.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@\uff0b\uff0d\uff1d\uff20])")


@lru_cache
def escape_formulas(text: str) -> str:
    """The text, with an apostrophe before whatever a spreadsheet would take for a formula."""
    return _FORMULA_START.sub(r"\1'", text)
