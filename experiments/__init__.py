"""The paper's studies and the benchmarks."""

import os

# So that `python -m experiments.NAME` finds a study.
__path__.append(os.path.join(__path__[0], "studies"))
