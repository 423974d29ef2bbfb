"""Models that are not JAX, run in this process, in workers or on any executor."""
