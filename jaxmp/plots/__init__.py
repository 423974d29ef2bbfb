"""Figures that ArviZ lacks. Each function returns a Matplotlib figure."""

from jaxmp.plots.advection import advection_fields
from jaxmp.plots.chains import corner, running_means, sweep
from jaxmp.plots.emulator import held_out
from jaxmp.plots.fit import predictive, residuals
from jaxmp.plots.learning import data_worth, forecast, prior_posterior
from jaxmp.plots.posterior import field
from jaxmp.plots.ranks import calibration
from jaxmp.plots.stokes import radius_quantiles, stokes_fields

__all__ = [
    "advection_fields",
    "calibration",
    "corner",
    "data_worth",
    "field",
    "forecast",
    "held_out",
    "predictive",
    "prior_posterior",
    "radius_quantiles",
    "residuals",
    "running_means",
    "stokes_fields",
    "sweep",
]
