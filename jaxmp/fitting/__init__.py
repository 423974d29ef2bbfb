"""Approximations of a posterior, for samplers to propose from."""
