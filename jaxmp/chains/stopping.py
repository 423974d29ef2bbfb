"""The rule that ends a run when it has enough effective samples."""

import jax
import numpy as np

from jaxmp.chains import mixing
from jaxmp.chains.run import Run

_FIRST_LOOK, _GROWTH = 50, 1.15
_GOOD_R_HAT = 1.01


class Goal:
    """An ESS in every stored coordinate, or in every coordinate if none is stored; and R-hat.

    It looks at fixed steps, so a resumed run stops where an unbroken one would.
    """

    def __init__(self, ess: int) -> None:
        self.ess = ess
        self.latest = mixing.Worst(0.0, 0, np.inf, 0)

    @staticmethod
    def next_look(steps: int) -> int:
        look = _FIRST_LOOK
        while look <= steps:
            look = int(look * _GROWTH)
        return look

    @property
    def is_met(self) -> bool:
        return self.latest.ess >= self.ess and self.latest.r_hat < _GOOD_R_HAT

    def look(self, run: Run) -> None:
        steps = run.done - run.num_warmup
        if steps <= 0 or steps not in (self.next_look(steps - 1), run.num_steps):
            return
        draws = jax.tree.map(lambda x: x[:, : run.num_kept], run.records["draws"])
        if not jax.tree.leaves(draws):
            batches, draws = run.monitor.batches(), None
        elif run.num_kept >= 8:
            batches = mixing.of_draws(draws)
        else:
            return
        if np.any(batches.variance.max(axis=1) == 0):  # a chain that has never moved
            return

        def values(index: int) -> np.ndarray | None:
            return (mixing.column(draws, index) or (None, None))[1]

        self.latest = mixing.worst(batches, values, lambda screened: screened.ess > self.ess / 4)

    def shortfall(self) -> str:
        return (
            f"The run reached its cap with an effective sample size of {self.latest.ess:.0f} and "
            f"an R-hat of {self.latest.r_hat:.3f}, short of {self.ess} and {_GOOD_R_HAT}. "
            "Raise num_steps."
        )
