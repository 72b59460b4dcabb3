import os
import sys

from biotcg.cli import main

# `python -m` looks in the current directory first, where a folder of this name would hide the installed one.
if sys.path[0] == os.getcwd() and os.path.isdir("firedrake"):
    del sys.path[0]

sys.exit(main())
