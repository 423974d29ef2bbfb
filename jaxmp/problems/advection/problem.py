"""A steady flow on the unit torus, inferred from a solute that it carries (section 5.2.2)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmp.measures.gaussian import Gaussian
from jaxmp.models.data import one_array
from jaxmp.models.inverse import InverseProblem
from jaxmp.problems.advection.transport import Transport
from jaxmp.support import checks
from jaxmp.support.conversion import convertible

Flow = Float[Array, " coefficients"]
Points = ArrayLike | list | tuple


class AdvectionDiffusion(InverseProblem):
    """The problem that `advection_diffusion` returns, with access to its fields.

    Entry [i, j] of a field is its value at (x, y) = (i, j) / resolution.
    """

    forward: Transport

    def wavevectors(self) -> np.ndarray:
        """Row n is the wavevector whose cosine and sine have coefficients q[2n] and q[2n + 1]."""
        return _wavevectors(self.forward.velocity_cutoff)

    def true_flow(self) -> Flow:
        """The coefficients of (8 cos 2πy, 8 cos 2πx), the flow behind the default data."""
        return _true_flow(self.forward)

    def velocity(self, q: Flow, *, resolution: int = 64) -> Float[Array, "x y 2"]:
        """The two components of the velocity."""
        return self.forward.velocity(q, checks.count("resolution", resolution))

    def vorticity(self, q: Flow, *, resolution: int = 64) -> Float[Array, "x y"]:
        """∂u₂/∂x − ∂u₁/∂y."""
        return self.forward.vorticity(q, checks.count("resolution", resolution))

    def scalar(
        self, q: Flow, time: ArrayLike | None = None, *, resolution: int = 64
    ) -> Float[Array, "x y"]:
        """The solute at `time`, by default that of the latest observation. Not differentiable."""
        if time is None:
            time = self.forward.times.max()
        elif not checks.is_traced(time):
            time = _number("time", time, zero_allowed=True)
        return self.forward.scalar(q, jnp.asarray(time), checks.count("resolution", resolution))


@convertible
def advection_diffusion(
    *,
    kappa: float = 3e-5,
    scalar_cutoff: int = 8,
    velocity_cutoff: int = 8,
    initial_condition: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
    sensors: Points = ((0.0, 0.0), (0.5, 0.5)),
    times: Points | None = None,
    data: Points | None = None,
    noise_std: ArrayLike = 0.125,
    energy: float = 1.0,
    num_scales: int = 20,
    exponent: float = 1.5,
    max_steps: int = 256,
) -> AdvectionDiffusion:
    """Infer a divergence-free flow u from point values of θ, where ∂θ/∂t + u·∇θ = κΔθ.

    The flow is u = Σₖ √2 (aₖ cos 2πk·x + bₖ sin 2πk·x) (−k₂, k₁)/‖k‖, and the position q lists
    aₖ, bₖ for each wavevector k in turn. `forward(q)` has shape (times, sensors). With no
    arguments this is the problem of Glatt-Holtz, Holbrook, Krometis and Mondaini, section 5.2.2.

    Args:
        kappa: the diffusivity κ, which may be zero.
        scalar_cutoff: the largest ‖k‖ kept in θ.
        velocity_cutoff: the largest ‖k‖ in the flow.
        initial_condition: θ at time zero, as a periodic function of NumPy arrays x and y.
            By default 1/2 − cos(2πx)/4 − cos(2πy)/4.
        sensors: the points (x, y) where θ is observed.
        times: when it is observed, in any order. By default 0.001, 0.002, ..., 0.05.
        data: the observations. By default those of `true_flow()`, with no noise.
        noise_std: one standard deviation, or one for each datum.
        energy: E₀ in the prior's Kraichnan spectrum.
        num_scales: N in that spectrum.
        exponent: ξ in that spectrum.
        max_steps: a cap on the work of one solve. A flow too fast for it gives NaN.

    Examples:
        >>> problem = jaxmp.problems.advection_diffusion()
        >>> problem.forward(problem.true_flow()).shape
        (50, 2)
    """
    scalar_cutoff = checks.count("scalar_cutoff", scalar_cutoff)
    wavevectors = _wavevectors(checks.count("velocity_cutoff", velocity_cutoff))
    forward = Transport(
        wavevectors=wavevectors,
        kappa=_number("kappa", kappa, zero_allowed=True),
        scalar_cutoff=scalar_cutoff,
        initial_values=_initial_values(initial_condition, max(256, 4 * scalar_cutoff)),
        sensors=_sensors(sensors),
        times=_times(times),
        max_steps=checks.count("max_steps", max_steps),
    )
    std = _kraichnan_std(
        np.hypot(*wavevectors.T),
        _number("energy", energy, zero_allowed=False),
        checks.count("num_scales", num_scales, minimum=0),
        _number("exponent", exponent, zero_allowed=True),
    )
    prior = Gaussian(0.0, jnp.asarray(np.repeat(std, 2)))
    if data is None:
        data = forward(_true_flow(forward))
        if not jnp.isfinite(data).all():
            raise ValueError(
                "times run too long for the default data: raise max_steps, or pass data."
            )
    return AdvectionDiffusion(forward, prior, one_array(data), noise_std)  # type: ignore[call-arg]


def _wavevectors(cutoff: int) -> np.ndarray:
    """One of each pair ±k with 0 < ‖k‖ ≤ cutoff, by |k₁| + |k₂|, then k₁, then descending k₂."""
    half_disc = [
        (m, n)
        for m in range(cutoff + 1)
        for n in range(-cutoff, cutoff + 1)
        if (m, n) > (0, 0) and m**2 + n**2 <= cutoff**2
    ]
    return np.array(sorted(half_disc, key=lambda k: (k[0] + abs(k[1]), k[0], -k[1])))


def _kraichnan_std(k: np.ndarray, energy: float, num_scales: int, exponent: float) -> np.ndarray:
    """√(2 E(k) / 2πk), where E(k) = E₀ Σⱼ (k/kⱼ)⁴ exp(−3/2 (k/kⱼ)²) kⱼ^−ξ and kⱼ = 2^(j/2)."""
    scales = 2 ** (np.arange(num_scales + 1) / 2)
    ratio = k[:, None] / scales
    spectrum = energy * (ratio**4 * np.exp(-1.5 * ratio**2) * scales**-exponent).sum(1)
    std = np.sqrt(spectrum / (np.pi * k))
    if not (jnp.asarray(std) > 0).all():
        raise ValueError(
            "The prior's variance underflows: raise num_scales or cut velocity_cutoff."
        )
    return std


def _true_flow(forward: Transport) -> Flow:
    q = np.zeros(forward.num_coefficients)
    q[0], q[2] = -4 * np.sqrt(2), 4 * np.sqrt(2)
    return jnp.asarray(q, forward.initial.dtype)


def _initial_values(function: Callable[..., ArrayLike] | None, size: int) -> np.ndarray:
    x, y = np.mgrid[:size, :size] / size
    if function is None:
        return 0.5 - np.cos(2 * np.pi * x) / 4 - np.cos(2 * np.pi * y) / 4
    if not callable(function):
        raise ValueError("initial_condition must be a function: pass one of the arrays x and y.")
    values = _array("initial_condition", function(x, y))
    if values.shape not in (x.shape, ()):
        raise ValueError(
            f"initial_condition returned shape {values.shape}: return that of x, {x.shape}."
        )
    return np.broadcast_to(values, x.shape)


def _sensors(sensors: Points) -> np.ndarray:
    points = _array("sensors", sensors)
    if points.shape[1:] != (2,) or not points.size:
        raise ValueError(f"sensors has shape {points.shape}: pass one or more rows (x, y).")
    return points


def _times(times: Points | None) -> np.ndarray:
    values = np.arange(1, 51) / 1000 if times is None else _array("times", times)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"times has shape {values.shape}: pass a list of one or more times.")
    if values.min() < 0:
        raise ValueError(
            f"times includes {values.min():g}: count from the initial condition, at 0."
        )
    return values


def _array(name: str, value: object) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: only data may, so fill or remove them.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite real numbers, known outside jax.jit.")
    return array.astype(float)


def _number(name: str, value: object, *, zero_allowed: bool) -> float:
    number = _array(name, value)
    if number.ndim or number < 0 or (number == 0 and not zero_allowed):
        wanted = "zero or more" if zero_allowed else "above zero"
        got = f"shape {number.shape}" if number.ndim else value
        raise ValueError(f"{name} must be one number, {wanted}, got {got}.")
    return float(number)
