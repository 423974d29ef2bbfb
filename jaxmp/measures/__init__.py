"""Noise, and the laws that are made from it: Gaussians, priors and references."""
