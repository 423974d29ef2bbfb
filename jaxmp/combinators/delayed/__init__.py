"""Delayed acceptance: a subchain on a cheap model, corrected by one costly evaluation."""
