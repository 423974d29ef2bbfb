"""A PyMC model as a NumPyro model: a site for each variable, potential and deterministic."""

from typing import Any

import cloudpickle
import numpy as np
import numpyro
import pytensor
from pymc.backends.arviz import find_constants
from pymc.distributions.transforms import _default_transform
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import extract_obs_data
from pytensor.graph import graph_inputs
from pytensor.tensor.random.type import RandomType

from jaxmp.models.numpyro.reading import About
from jaxmp.models.pymc import densities, laws
from jaxmp.models.pymc.graphs import Graph, in_python
from jaxmp.results import export


class Translation:
    """A function that calls `numpyro.sample`. It keeps the data that the model had when read."""

    def __init__(self, model: Any) -> None:
        with in_python():
            self._read(model)

    def __call__(self) -> About:
        values = dict(self.data)
        for name, variable in self.latent.items():
            values[name] = numpyro.sample(name, variable.law(values))
        for name, variable in self.observed.items():
            numpyro.sample(name, variable.law(values), obs=self.data[name])
        for name, graph in self.potentials.items():
            numpyro.factor(name, *graph(values))
        for name, graph in self.deterministics.items():
            numpyro.deterministic(name, *graph(values))
        return self.about

    def __reduce__(self) -> Any:
        return _restored, (cloudpickle.dumps(vars(self)),)

    def _read(self, model: Any) -> None:
        variables = [x for x in model.named_vars.values() if x in model.basic_RVs]
        sizes = pytensor.function([], [getattr(x, "values", x).shape for x in variables])()
        shapes = {x.name: tuple(map(int, size)) for x, size in zip(variables, sizes, strict=True)}
        symbols = {x: x.type(x.name) for x in variables}
        known = {x.name: (symbols[x], shapes[x.name]) for x in variables}
        terms = conditional_logp(symbols, warn_rvs=False)
        data = {x.name: _data(x, model) for x in model.observed_RVs}
        self.data = {name: x for name, x in data.items() if x.shape == shapes[name]}
        self.latent: dict[str, Any] = {}
        self.observed: dict[str, Any] = {}
        unnormalised, start = [], None

        def graphs_of(owner: Any) -> Any:
            def graph(outputs: list[Any], others: Any = None) -> Graph:
                outputs = replace_rvs_by_values(outputs, rvs_to_values=symbols)
                return Graph(owner.name, outputs, known | (others or {}))

            return graph

        for x in variables:
            name, graph, is_free = x.name, graphs_of(x), x in model.free_RVs
            default = _default_transform(x.owner.op, x) if is_free else None
            transform = model.rvs_to_transforms[x] if is_free else None
            is_default = transform is None or densities.is_same(transform, default)
            term = densities.normalised(x, symbols[x], terms[symbols[x]])
            share = 0.0 if is_default else densities.log_share(x, shapes[name], transform)
            unnormalised += [name] * (share is None or densities.is_improper(x, variables))
            if is_free and is_default and laws.Twin.exists(x):
                self.latent[name] = laws.Twin(x, shapes[name], graph)
                continue
            variable = laws.Variable(x, shapes[name], term - share if share else term, graph)
            (self.observed if name in self.data else self.latent)[name] = variable
            if name in self.data or variable.is_discrete:
                continue
            if is_default and laws.Walk.exists(x):
                variable.transport = laws.Walk(x, graph)
                continue
            start = start or model.initial_point(0)
            own = start.get(model.rvs_to_values[x].name) if is_free else np.zeros(shapes[name])
            variable.transport = laws.Unconstrained(x, symbols[x], transform, own, graph)

        self.potentials = {x.name: graphs_of(x)([x]) for x in model.potentials}
        self.deterministics = {x.name: graphs_of(x)([x]) for x in model.deterministics}
        self._refuse_discrete()
        stale = next((name for name in data if name not in self.data), None)
        self.about = About(
            {name: list(dims) for name, dims in model.named_vars_to_dims.items()},
            {k: export.storable(x) for k, x in model.coords.items() if x is not None},
            {k: np.array(x) for k, x in find_constants(model).items() if isinstance(x, np.ndarray)},
            tuple(unnormalised),
            stale and f"{stale!r} has shape {shapes[stale]} but data of shape {data[stale].shape}",
        )

    def _refuse_discrete(self) -> None:
        """One that no datum depends on, such as a missing count, is drawn afterwards."""
        needed = {x for variable in self.observed.values() for x in variable.parents}
        needed |= {x for graph in self.potentials.values() for x in graph.reads}
        for name, variable in reversed(self.latent.items()):
            if name in needed and variable.is_discrete:
                raise ValueError(
                    f"The unknown {name!r} is discrete, and the data depend on it. Sum it out: "
                    "with pm.Mixture, with pymc_extras.marginalize, or in a pm.Potential."
                )
            needed |= {*variable.parents} if name in needed else set()


def _restored(state: bytes) -> Translation:
    translation = object.__new__(Translation)
    vars(translation).update(cloudpickle.loads(state))
    return translation


def _data(variable: Any, model: Any) -> np.ndarray:
    observed = model.rvs_to_values[variable]
    if any(isinstance(x.type, RandomType) for x in graph_inputs([observed])):
        raise ValueError(
            f"The data of {variable.name!r} are a Minibatch, so the model has no one density: give "
            "it all of them."
        )
    return np.array(extract_obs_data(observed), variable.dtype)
