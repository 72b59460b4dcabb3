"""What must hold for any step of any point, in Mohr-Coulomb and in Cam clay.

Hypothesis draws the soil and the size of the strains. Each example takes many points through three steps.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from biotcg.discretisation.point_laws import Straining
from biotcg.discretisation.tensors import Hooke, as_rows, as_tensors, deviators, dots, traces
from biotcg.physics.laws.cam_clay import CamClay, Clay
from biotcg.physics.laws.mohr_coulomb import MohrCoulomb

COUNT, STRESS, SHEAR = 200, 1e5, 1e7
ONES = np.ones(COUNT)


def share(low=0.0, high=1.0):
    return st.integers(0, 20).map(lambda count: low + (high - low) * count / 20)


def hooke(poisson):
    return Hooke(2 * SHEAR * poisson / (1 - 2 * poisson) * ONES, SHEAR * ONES)


class Frictional:
    def __init__(self, poisson, cohesion, friction, dilation, tension):
        self.given = poisson, cohesion, friction, dilation, tension
        self.cohesion = STRESS * (cohesion if friction else cohesion + 0.1)
        self.friction, self.tension = np.radians(friction), 1e100 if tension is None else tension * STRESS
        values = self.cohesion, friction, dilation * friction, self.tension
        self.law = MohrCoulomb(hooke(poisson), *(each * ONES for each in values))

    def __repr__(self):
        return f"Frictional{self.given}"

    def excesses(self, stress):
        """Over the face, the two other planes at its edges, and the cut-off."""
        low, middle, high = np.linalg.eigvalsh(as_tensors(stress)).T
        sine, strength = np.sin(self.friction), 2 * self.cohesion * np.cos(self.friction)
        planes = [a - b + (a + b) * sine - strength for a, b in ((high, low), (middle, low), (high, middle))]
        return np.array([*planes, high - self.tension]) / STRESS

    def excess(self, answer):
        return self.excesses(answer.stress).max(axis=0)


class Clayey:
    def __init__(self, poisson, slope, swelling, ratio, overconsolidation):
        self.given, self.slope = (poisson, slope, swelling, ratio, overconsolidation), slope
        values = (each * ONES for each in (slope, ratio * swelling, swelling, 1.0))
        self.law = CamClay(hooke(poisson), Clay(*values, overconsolidation=overconsolidation * ONES))

    def __repr__(self):
        return f"Clayey{self.given}"

    def excess(self, answer):
        p, s, pc = -traces(answer.stress) / 3, deviators(answer.stress), answer.state[:, 0]
        return (1.5 * dots(s, s) / self.slope**2 + p * (p - pc)) / pc**2


FRICTIONAL = st.builds(Frictional, share(-0.3, 0.48), share(), share(0, 60), share(), st.none() | share())
CLAYEY = st.builds(
    Clayey,
    share(0, 0.45),
    share(0.5, 2),
    share(0.005, 0.05),
    share(2, 15),
    st.sampled_from([1, 1.3, 2, 5, 40]),
)


def any_steps(test):
    drawn = given(data=st.data(), size=share(-4.5, -1.5), seed=st.integers(0, 1000))

    @pytest.mark.parametrize("width", [4, 6])
    @pytest.mark.parametrize("soils", [FRICTIONAL, CLAYEY], ids=["Mohr-Coulomb", "Cam clay"])
    @settings(max_examples=30)
    @drawn
    def run(soils, width, data, size, seed):
        soil = data.draw(soils)
        for step, answer in steps(soil.law, width, 10**size, seed):
            test(soil, step, answer)

    return run


def steps(law, width, size, seed):
    """Some strains are triaxial, isotropic or free of volume, since those meet the edges and the tips."""
    random, stress = np.random.default_rng(seed), np.zeros((COUNT, width))
    stress[:, :3] = -STRESS
    state, _ = law.start(stress)
    for _ in range(3):
        strain = size * random.normal(size=(COUNT, width))
        strain[:30, 3:], strain[:30, 2], strain[:10, 1] = 0, strain[:30, 0], strain[:10, 0]
        strain[20:50] = deviators(strain[20:50])
        answer = law.update(step := Straining(strain, stress, state))
        yield step, answer
        stress, state = answer.stress, answer.state


def plastic_strain(law, step, answer):
    if answer.plastic is not None:
        return answer.plastic
    return step.strain - law.hooke.strain(answer.stress - step.stress)


def sizes(step, answer):
    return np.abs(np.hstack([step.stress, answer.stress])).max(axis=1, keepdims=True) + 1e-3 * STRESS


@any_steps
def test_stresses_never_leave_the_yield_surface_and_flow_only_on_it(soil, step, answer):
    flows = np.abs(plastic_strain(soil.law, step, answer)).max(axis=1) > 1e-10
    assert soil.excess(answer).max() < 1e-8
    assert soil.excess(answer)[flows].min(initial=0) > -1e-8
    used = soil.law.utilisation(answer.stress, answer.state)
    assert used.max() < 1 + 1e-5
    assert used[flows & (np.abs(answer.stress).max(axis=1) > 1e-6 * STRESS)] == pytest.approx(1, abs=1e-5)


@any_steps
def test_dissipation_is_never_negative(soil, step, answer):
    assert dots(answer.stress, plastic_strain(soil.law, step, answer)).min() > -1e-12 * STRESS


@any_steps
def test_a_rotation_changes_nothing(soil, step, answer):
    width = step.stress.shape[1]
    turn = Rotation.from_rotvec([0.4 * (width == 6), -0.9 * (width == 6), 0.7]).as_matrix()

    def turned(rows):
        return as_rows(turn @ as_tensors(rows) @ turn.T, width)

    other = soil.law.update(replace(step, strain=turned(step.strain), stress=turned(step.stress)))
    assert (np.abs(other.stress - turned(answer.stress)) < 1e-8 * sizes(step, answer)).all()
    assert other.state == pytest.approx(answer.state, rel=1e-8)


@any_steps
def test_tangents_equal_differences(soil, step, answer):
    width, nudge = step.stress.shape[1], 1e-9
    tangents = soil.law.hooke.matrices(width)
    tangents[answer.departing] = answer.tangents
    scale = np.abs(tangents).max(axis=(1, 2)) + SHEAR
    for column, change in enumerate(nudge * np.eye(width)):
        ahead, behind, farther = (
            (soil.law.update(replace(step, strain=step.strain + way * change)).stress - answer.stress) / way
            for way in (1, -1, 2)
        )
        smooth = np.ptp([ahead, behind, farther], axis=0).max(axis=1) < 1e-3 * nudge * scale
        # Clay that was unloaded by many orders of magnitude has an elastic range narrower than the nudge.
        smooth &= nudge * (scale - SHEAR) <= 0.01 * np.abs(answer.stress).max(axis=1)
        gaps = np.abs((ahead + behind) / (2 * nudge) - tangents[:, :, column]).max(axis=1)
        assert smooth.mean() > 0.9
        assert (gaps < 1e-5 * scale)[smooth].all()


@pytest.mark.parametrize("width", [4, 6])
def test_such_steps_reach_the_face_both_edges_the_cut_off_and_the_apex(width):
    def reached(tension):
        soil = Frictional(0.3, 0.5, 30, 0.3, tension)
        active = [soil.excesses(answer.stress).T > -1e-8 for _, answer in steps(soil.law, width, 0.01, 0)]
        return {"".join(map(str, np.flatnonzero(row))) for row in np.vstack(active)}

    assert reached(None) == {"", "0", "01", "02", "012"}
    assert reached(0.1) >= {"3", "03", "013", "023"}


@settings(max_examples=30)
@given(share(-0.3, 0.48), share(), share(0, 60), st.none() | share(), share(-3, -1.5))
def test_associated_flow_returns_to_the_nearest_stress(poisson, cohesion, friction, tension, size):
    """No other stress inside does more work on the plastic strain."""
    law = Frictional(poisson, cohesion, friction, 1, tension).law
    for step, answer in steps(law, 6, 10**size, 0):
        work = plastic_strain(law, step, answer) @ answer.stress.T
        assert (work <= np.diag(work)[:, None] + 1e-9 * STRESS).all()


def test_clay_that_was_pulled_far_apart_still_answers():
    law, stress = Clayey(0.3, 1.2, 0.01, 8, 1).law, np.outer(ONES, [-STRESS, -STRESS, -STRESS, 0])
    state, strain = law.start(stress)[0], np.outer(np.geomspace(0.01, 10, COUNT), [1, 0.2, 0, 0.3])
    for change in (strain, strain, strain, -1e-3 * strain):
        answer = law.update(Straining(change, stress, state))
        stress, state = answer.stress, answer.state
        assert np.isfinite(answer.tangents).all() and (np.abs(stress) < STRESS).all()


def test_weakened_clay_fails_at_the_divided_friction():
    """M = 1.2 is 30 degrees."""
    law, friction = Clayey(0.3, 1.2, 0.01, 8, 1).law, np.arctan(np.tan(np.pi / 6) / 1.5)
    stress = -STRESS * np.outer(ONES, [1, np.tan(np.pi / 4 + friction / 2) ** 2, 1, 0])
    for failing in (law.weakened(1.5).at_failure(), law.at_failure().weakened(1.5)):
        assert failing.utilisation(stress, stress[:, :0]) == pytest.approx(1)
