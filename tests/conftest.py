import sys

import pytest
from hypothesis import settings

from biotcg.cli import main

# PETSc reads the command line when Firedrake is imported, and pytest's options are none of its business.
_arguments, sys.argv = sys.argv, sys.argv[:1]
import firedrake  # noqa: E402, F401

sys.argv = _arguments

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture
def biotcg(tmp_path, monkeypatch, capsys):
    """Runs a command in this process and in an empty directory, checks its status and gives its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["biotcg"])

    def run(*words, status=0):
        result, printed = main([str(word) for word in words]), capsys.readouterr()
        assert result == status, printed.err
        return printed

    return run
