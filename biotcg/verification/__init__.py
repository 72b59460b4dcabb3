"""Manufactured and exact solutions, convergence studies, and the paper's values."""
