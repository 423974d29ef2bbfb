"""Linear-Gaussian problems with exact draws, and their closed forms."""

import jax.numpy as jnp
import numpy as np

import jaxmp
from tests.helpers import result_of


class Linear:
    """Its data differ widely in what they tell, and the last three are dropped."""

    def __init__(self, size=4, count=12, correlation=0.0, unit=1.0, prior_cov=None):
        rng = np.random.default_rng(0)
        self.cov = unit**2 * (np.diag(np.linspace(1, 4, size)) if prior_cov is None else prior_cov)
        self.matrix = rng.normal(size=(count, size)) * np.geomspace(0.02, 8, count)[:, None]
        self.matrix = rng.permutation(self.matrix) / unit / np.sqrt(size)
        self.ahead = rng.normal(size=size)
        lags = abs(np.arange(count)[:, None] - np.arange(count))
        self.noise = 0.25 * correlation**lags
        truth = rng.multivariate_normal(np.zeros(size), self.cov)
        self.data = rng.multivariate_normal(self.matrix @ truth, self.noise)
        self.seen = np.arange(count) < count - 3
        self.data[~self.seen] = np.nan
        self.options = {"noise_cov": self.noise} if correlation else {"noise_std": 0.5}

    def forward(self, q):
        return {"y": self.matrix @ q, "next": self.ahead @ q}

    def problem(self, forward=None):
        prior = jaxmp.Gaussian(jnp.zeros(len(self.cov)), cov=self.cov)
        options = self.options | {"missing": "drop", "forecasts": ["next"]}
        return jaxmp.InverseProblem(forward or self.forward, prior, {"y": self.data}, **options)

    def posterior(self, seen=None):
        seen = self.seen if seen is None else seen
        cross = self.cov @ self.matrix[seen].T
        gain = cross @ np.linalg.inv(self.matrix[seen] @ cross + self.noise[np.ix_(seen, seen)])
        return gain @ self.data[seen], self.cov - gain @ cross.T

    def sd(self, seen=None):
        return np.sqrt(self.ahead @ self.posterior(seen)[1] @ self.ahead)

    def result(self, count=1000):
        rng = np.random.default_rng(1)
        return result_of(rng.multivariate_normal(*self.posterior(), (4, count)))
