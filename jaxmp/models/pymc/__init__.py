"""PyMC models, translated to NumPyro's sites. Only `model` loads without the two."""
