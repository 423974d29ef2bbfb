"""Running chains: the driver, warm-up, results and checkpoints."""
