"""The `biotcg` command. Until a command runs, only the standard library is imported."""

from biotcg.cli.main import main

__all__ = ["main"]
