"""Gaussian random fields: their covariances, and cheap square roots of them."""
