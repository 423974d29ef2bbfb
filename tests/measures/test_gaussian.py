import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from tests.helpers import KEY, z_scores

MEAN, ROOT = np.array([1.0, -2.0, 0.5]), np.array([[1.0, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.5]])
split = lambda x: {"a": x[0], "b": x[1:]}
join = lambda q: jnp.concatenate([q["a"][..., None], q["b"]], axis=-1)
FORMS = {
    "std": ({"std": split(np.diag(ROOT))}, np.diag(np.diag(ROOT) ** 2)),
    "cov": ({"cov": ROOT @ ROOT.T}, ROOT @ ROOT.T),
    "sqrt_cov": ({"sqrt_cov": lambda z: split(ROOT @ join(z))}, ROOT @ ROOT.T),  # det is 1
}


@pytest.mark.parametrize("form", FORMS)
def test_draws_and_density(form):
    options, cov = FORMS[form]
    gaussian = jaxmp.Gaussian(split(MEAN), **options)
    x = np.asarray(join(gaussian.sample(KEY, (200, 500)))).reshape(-1, 3) - MEAN
    products = x[:, None] * x[..., None]
    assert z_scores(x, 0).max() < 4 and z_scores(products, cov).max() < 4
    assert z_scores(products, 1.05 * cov).max() > 4
    expected = stats.multivariate_normal(MEAN, cov).logpdf(np.ones(3))
    assert gaussian.logdensity(split(np.ones(3))) == pytest.approx(expected, rel=1e-5)


def test_scalars_broadcast_either_way():
    assert jaxmp.Gaussian(2, [1, 3]).mean.tolist() == [2, 2]
    assert jaxmp.Gaussian([1, 3], 2).std.tolist() == [2, 2]
    assert jaxmp.Gaussian(0, {"a": [1, 2], "b": 3}).mean["a"].shape == (2,)
    assert jaxmp.Gaussian({"a": [1, 2], "b": 3}, {"a": 4, "b": 5}).std["a"].tolist() == [4, 4]
    assert jaxmp.Gaussian(1, cov=4 * np.eye(2)).std.tolist() == [2, 2]


def test_a_truncated_expansion_has_fewer_modes_than_points():
    modes = jnp.asarray(np.cos(np.outer(np.linspace(0, 3, 50), [1, 2])))
    gaussian = jaxmp.Gaussian(0.0, sqrt_cov=lambda z: modes @ z, noise_shape=(2,))
    assert np.linalg.matrix_rank(gaussian.sample(KEY, 10), tol=1e-3) == 2
    np.testing.assert_allclose(gaussian.whiten(modes @ jnp.array([1.0, -2.0])), [1, -2], atol=1e-5)
    assert np.isnan(gaussian.logdensity(jnp.ones(50)))
