"""Exact solutions, and the paper's experiment with its published values."""
