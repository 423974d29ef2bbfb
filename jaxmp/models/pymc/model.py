"""A PyMC model as a prior and a likelihood."""

from typing import Any

from jaxmp.models.numpyro.model import NumPyroModel, from_numpyro


def from_pymc(model: Any) -> NumPyroModel:
    """A PyMC model, for `infer`, `predict` and every sampler.

    A position is a dict of its free variables and deterministics, on their own scales. As for
    `from_numpyro`, it does not matter whether a hierarchy was written centred. The model and its
    data are read once, now: after `pm.set_data`, call it again.

    Args:
        model: a `pymc.Model`.
    """
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            f"model must be a pymc.Model, got {type(model).__name__}: write "
            "`with pm.Model() as model:`, and pass that."
        )
    try:
        from jaxmp.models.pymc.translation import Translation
    except ModuleNotFoundError as error:
        raise ImportError('from_pymc needs NumPyro too: pip install "jaxmp[pymc]".') from error
    return from_numpyro(Translation(model))
