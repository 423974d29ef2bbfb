"""The inverse problems of section 5.2 of Glatt-Holtz et al."""

from jaxmp.problems.skew import skew_matrix

__all__ = ["skew_matrix"]
