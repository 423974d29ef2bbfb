"""Tuning a sampler's dials."""
