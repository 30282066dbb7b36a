"""Parse numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none"))
# The minus sign becomes a hyphen, and the spaces and apostrophes that group digits are dropped.
_TYPOGRAPHY = str.maketrans("\u2212", "-", "\u00a0\u202f\u2009\u2019'")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0} ]\d{{3}})+(?:[{1}]\d*)?"
_GROUPED_BY_DECIMAL_MARK = {
    ".": re.compile(_GROUPED.format(",", ".")),
    ",": re.compile(_GROUPED.format(".", ",")),
}


def parse_number(cell: str, decimal_mark: str) -> float:
    """Return a cell's number, or NaN if it is empty. Raise ValueError if it is not a number."""
    text = cell.translate(_TYPOGRAPHY).strip().lower()
    if text in _MISSING:
        return math.nan
    grouping_mark = "," if decimal_mark == "." else "."
    if _GROUPED_BY_DECIMAL_MARK[decimal_mark].fullmatch(text):
        text = text.replace(grouping_mark, "").replace(" ", "")
    if grouping_mark in text:
        raise ValueError(cell)
    # Fortran writes its exponents with a D.
    return float(text.replace(",", ".").replace("d", "e"))


def decimal_mark_of(cells: Iterable[str]) -> str:
    """Choose the mark under which more of the cells are numbers: '1,234' is one under both."""
    lead_of_comma = sum(is_number(cell, ",") - is_number(cell, ".") for cell in cells)
    return "," if lead_of_comma > 0 else "."


def is_number(cell: str, decimal_mark: str) -> bool:
    try:
        parse_number(cell, decimal_mark)
    except ValueError:
        return False
    return True
