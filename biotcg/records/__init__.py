"""Reads measured data from files: time series, earthquake records and samples in space."""
