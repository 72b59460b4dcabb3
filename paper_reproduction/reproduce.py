"""Recomputes the three tables of Bause, Anselmann, Köcher and Radu. It takes the arguments of `biotcg paper`.

The experiment itself is `biotcg/verification/paper.py`, and `docs/verification.md` gives its conventions.
"""

import sys

from biotcg.cli import main

sys.exit(main(["paper", *sys.argv[1:]]))
