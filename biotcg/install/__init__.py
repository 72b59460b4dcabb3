"""Builds the Firedrake stack. Standard library only, since it runs before anything is installed."""
