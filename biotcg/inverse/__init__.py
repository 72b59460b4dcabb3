"""Derivatives of the discrete solution, and fits to measurements."""
