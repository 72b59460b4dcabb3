"""Solvers for Kronecker sums of cell matrices. Nothing here knows Biot's coefficients or a file."""
