import sys

from hypothesis import settings

# PETSc reads the command line when Firedrake is imported, and pytest's options are none of its business.
_arguments, sys.argv = sys.argv, sys.argv[:1]
import firedrake  # noqa: E402, F401

sys.argv = _arguments

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")
