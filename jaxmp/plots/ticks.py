"""Ticks and names that can be read, whatever the labels and the units are."""

import math
import re
import textwrap
from typing import Any

import numpy as np

_MOST_TICKS = 30


def wrapped(name: str, width: int) -> str:
    """On lines that fit a small panel, broken after spaces, dots and underscores."""
    if "$" in name:
        return name
    marked = re.sub(r"([_.])", "\\1\t", name)
    lines = textwrap.wrap(
        marked, width, expand_tabs=False, replace_whitespace=False, break_long_words=False
    )
    return "\n".join(lines).replace("\t", "")


def in_full(axis: Any, span: Any) -> None:
    """A few numbers with no common factor or offset, which would lie on a neighbour's label."""
    digits = 3 + max(0, math.ceil(math.log10(np.abs(span).max() / np.ptp(span))))
    axis.get_major_locator().set_params(nbins=3)
    axis.set_major_formatter(
        lambda x, _: (
            f"{x * (abs(x) > 1e-9 * np.ptp(span)) + 0.0:.{digits}g}".replace("e+0", "e")
            .replace("e-0", "e-")
            .replace("-", "−")
        )
    )


def in_decades(axis: Any, span: Any) -> None:
    """On a log scale, which has too few powers of ten if it is short."""
    from matplotlib import ticker

    axis.set_minor_formatter(ticker.NullFormatter())
    if span[1] < 100 * span[0]:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")


def along(ax: Any, x: np.ndarray) -> None:
    """For data at these numbers, times or names."""
    from matplotlib import dates, ticker

    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif x.tolist() == [0]:  # a single datum with no label
        ax.set(xticks=[], xlabel="")
    elif x.dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    elif x.dtype.kind == "U":
        names = list(dict.fromkeys(x))
        shown = names[:: -(-len(names) // _MOST_TICKS)]
        is_crowded = sum(len(name) + 2 for name in shown) > 70
        style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "size": "small"}
        ax.set_xticks(shown, shown, **(style if is_crowded else {}))
        ax.set_xlim(-0.7, len(names) - 0.3)
