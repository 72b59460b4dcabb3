"""Expressions that are nested as deeply as the limit allows."""

import pytest
from runs import EXAMPLES


@pytest.mark.parametrize("pattern", ["ricker({}, 2)", "ricker(x, 2, {})"])
def test_what_would_exhaust_the_recursion_of_ufl_is_refused(biotcg, pattern):
    text = "x"
    for _ in range(60):
        text = pattern.format(text)
    error = biotcg("check", EXAMPLES / "column.toml", "--set", f"initial.pressure={text}", status=2).err
    assert "pressure" in error and "nested too deeply" in error
