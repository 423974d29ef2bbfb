"""Where mass may hide from an emulator that looks good: behind failures, or in rough ground."""

from collections.abc import Iterator

import numpy as np

from jaxmp.fitting.emulation.archive import BATCH, Archive
from jaxmp.fitting.emulation.state import Learning
from jaxmp.support import host

_MANY_AT_PRIOR, _MANY_NEARBY = 0.05, 0.01  # shares of the runs that fail
_MOST_STALLED = 10 * BATCH  # smooth models of the benchmark stall for up to four rounds


def doubts(archive: Archive, state: Learning) -> Iterator[str]:
    has_failed = np.isnan(archive.rows.loglikelihoods)
    if archive.num_failures:
        recent = len(has_failed) if state.held_out is None else state.held_out.places.min()
        at_prior = has_failed[archive.num_given :][:BATCH].mean()
        nearby = has_failed[recent:].sum()
        if at_prior > _MANY_AT_PRIOR or nearby > _MANY_NEARBY * (len(has_failed) - recent):
            yield (
                f"The model failed in {archive.num_failures:,} of {archive.num_evaluations:,} "
                f"runs, and in {at_prior:.0%} of the first ones, so the draws lack any mass that "
                "lies there. Mend the model where it fails, or narrow the prior."
                + host.last_rejection()
            )
    if archive.space.is_few and state.num_stalled > _MOST_STALLED:
        yield (
            "On the way to the posterior, true runs kept contradicting the emulator. It could "
            "not learn the outputs far from the draws, so modes may be missing there. Compare runs "
            "with other keys, narrow the prior, or fit smoother summaries of the data."
        )
