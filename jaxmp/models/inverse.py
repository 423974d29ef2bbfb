"""A Bayesian inverse problem with a Gaussian prior and Gaussian noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmp.measures.gaussian import Gaussian, check_gaussian
from jaxmp.support import checks, trees
from jaxmp.support.trees import Position, Scalar


class InverseProblem(trees.Node):
    """data = forward(q) + noise, with q ~ prior and independent Gaussian noise.

    The problem is a PyTree, so new data of the same shape compile nothing again.

    Args:
        forward: a JAX function of the position, or a `black_box`.
        prior: a `Gaussian`.
        data: an array or a PyTree, with exactly the shapes that `forward` returns.
        noise_std: one standard deviation, or one for each datum.

    Example:
        >>> problem = jaxmp.InverseProblem(jnp.sin, jaxmp.Gaussian(0.0, 1.0), 0.5, 0.25)
        >>> float(problem.loglikelihood(0.0))
        -2.0
    """

    forward: Callable[[Position], PyTree]
    prior: Gaussian
    data: PyTree
    noise_std: PyTree

    def __init__(
        self,
        forward: Callable[[Position], PyTree],
        prior: Gaussian,
        data: PyTree,
        noise_std: PyTree,
    ) -> None:
        checks.finite("data", data)
        checks.positive("noise_std", noise_std)
        self.prior = check_gaussian("prior", prior)
        self.data = trees.as_arrays("data", data)
        self.noise_std = trees.as_arrays("noise_std", noise_std)
        trees.broadcast("noise_std", self.noise_std, self.data)
        if hasattr(forward, "returning"):  # a black box cannot know its own output's shape
            forward = forward.returning(self.data)
        self.forward = trees.as_function("forward", forward)
        with checks.written_in_jax("forward"):
            self._check(jax.eval_shape(lambda q: self.forward(q), prior.mean))

    def _check(self, predicted: PyTree) -> None:
        if not trees.same_shapes(predicted, self.data):
            raise ValueError(
                f"data has shape {trees.describe(self.data)} but forward returns "
                f"{trees.describe(predicted)}: reshape data to match."
            )

    def loglikelihood(self, q: Position) -> Scalar:
        """−½ ‖(data − forward(q)) / noise_std‖², with no normalising constant."""
        predicted = self.forward(q)
        self._check(predicted)
        noise_std = trees.broadcast("noise_std", self.noise_std, self.data)
        misfits = jax.tree.map(
            lambda y, g, std: _total(((y - g) / std) ** 2), self.data, predicted, noise_std
        )
        return -0.5 * jnp.asarray(sum(jax.tree.leaves(misfits)))

    def logdensity(self, q: Position) -> Scalar:
        """The log posterior, up to a constant."""
        return self.loglikelihood(q) + self.prior.logdensity(q)


def _total(terms: Array) -> Scalar:
    """A sum. A few terms are added one by one: under `vmap`, a CPU reduces a short axis slowly."""
    return jnp.sum(terms) if terms.size > 8 else sum(terms.ravel(), jnp.zeros((), terms.dtype))
