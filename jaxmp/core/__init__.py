"""The three moves of a step, and the Gaussian measure."""
