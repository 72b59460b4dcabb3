"""`biotcg setup`."""

import argparse

from biotcg.install import stack


def run(arguments: argparse.Namespace) -> int:
    if arguments.cached:
        print(stack.install_cached())
    else:
        stack.install_here(arguments.development)
    return 0
