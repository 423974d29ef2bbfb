"""Inverse problems, and black boxes with their workers."""
