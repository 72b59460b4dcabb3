"""The direct solver: cells are condensed, and the rest is factorised."""
