"""Tables for the experiments."""

import math
from typing import Any


def cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, int) or 1000 <= abs(value) < math.inf:
        return f"{value:,.0f}"
    return "" if math.isnan(value) else f"{value:.3g}"


def table(rows: list[dict[str, Any]]) -> str:
    """Rows as Markdown, with a column for every key."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(x)) for x in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
