"""The algorithms, and ways to combine them."""
