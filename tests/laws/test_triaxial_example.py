"""The gallery's check of the example `triaxial`, as it is shipped."""

import numpy as np
import pytest
from helpers import table
from runs import EXAMPLES, QUIET


@pytest.mark.slow
def test_triaxial(biotcg):
    biotcg("run", EXAMPLES / "triaxial.toml", "--output", ".", "--overwrite", *QUIET)
    probes = table("probes.csv")
    q = -probes["cap.force_y"] / (np.pi * 0.025**2) - 2e5
    p = 2e5 + q / 3 - probes["sample.p"]
    assert (p[-1], q[-1]) == pytest.approx((106.12e3, 127.35e3), rel=1e-4)
    assert q[1:] == pytest.approx(1.2 * p[1:] * np.sqrt((2e5 / p[1:]) ** (0.077 / 0.0704) - 1), rel=2e-3)
    assert probes["sample.stress_xx"] - probes["sample.stress_yy"] == pytest.approx(q, abs=1)
