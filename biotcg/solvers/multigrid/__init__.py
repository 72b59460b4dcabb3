"""The parts of multigrid: patches and their smoother, and the transfers between levels."""
