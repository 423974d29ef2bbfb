"""PyTree helpers, argument checks and compiler hints: no MCMC."""
