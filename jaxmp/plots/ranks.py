"""The ranks of simulation-based calibration."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmp.catalogues.calibration import LEVELS, band, below

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _COLUMNS = 12, 4


def calibration(ranks: Any) -> "Figure":
    """Each scalar's distribution function of ranks, less the uniform one, in its band.

    A hump means that the posteriors lie too high, and a dip too low. A rise and then a dip means
    that they are too narrow, and the reverse too wide. Of many scalars, the 12 worst are drawn.

    Args:
        ranks: from `testing.check_calibration`, or from its error's `ranks`.
    """
    from matplotlib import pyplot

    if not (hasattr(ranks, "columns") and ranks.size and ranks.isin(range(LEVELS)).all(axis=None)):
        raise ValueError("ranks must be the DataFrame of testing.check_calibration.")
    count, shares = len(ranks), np.arange(LEVELS + 1) / LEVELS
    bounds = band(count, ranks.attrs.get("false_alarm", 0.001) / ranks.shape[1])
    low, high = (np.r_[0, x] / count - shares for x in bounds)
    curves = {name: np.r_[0, below(x.astype(int))] / count - shares for name, x in ranks.items()}
    excess = {k: np.maximum(x - high, low - x)[1:-1].max() for k, x in curves.items()}
    worst = sorted(excess, key=excess.__getitem__)[-_MOST_PANELS:]
    columns, rows = min(len(worst), _COLUMNS), -(-len(worst) // _COLUMNS)
    figure = pyplot.figure(figsize=(3 * columns + 0.5, 2.4 * rows + 0.4), layout="constrained")
    for i, name in enumerate((x for x in curves if x in worst), 1):
        ax = figure.add_subplot(rows, columns, i)
        ax.fill_between(shares, low, high, color="0.88", linewidth=0)
        ax.plot(shares, curves[name], color="C3" if excess[name] > 0 else "C0")
        ax.set(title=str(name), xlim=(0, 1))
    figure.supxlabel("rank of the truth, as a share of the draws", fontsize="medium")
    figure.supylabel("ECDF − uniform", fontsize="medium")
    return figure
