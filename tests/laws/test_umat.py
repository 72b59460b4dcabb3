"""Fortran routines: against the built-in Tresca, and what each argument holds."""

from pathlib import Path

import numpy as np
import pytest
from helpers import on_ranks, slow
from mpi4py import MPI
from samples import LAME, SHEAR, STRENGTH, ended, points_of, pushed, solid, stresses

from biotcg import InputError, Umat
from biotcg.discretisation.point_laws import Straining
from biotcg.discretisation.tensors import Hooke, as_rows, as_tensors
from biotcg.physics.laws.adapter import OwnLaw

TRESCA = Path(__file__).with_name("tresca.f")
HEAD = """\
subroutine umat(stress, statev, ddsdde, sse, spd, scd, rpl, ddsddt, drplde, drpldt, stran, dstran, time, &
    dtime, temp, dtemp, predef, dpred, cmname, ndi, nshr, ntens, nstatv, props, nprops, coords, drot, &
    pnewdt, celent, dfgrd0, dfgrd1, noel, npt, layer, kspt, jstep, kinc)
  include 'aba_param.inc'
  character(*) cmname
  dimension stress(ntens), statev(nstatv), ddsdde(ntens, ntens), stran(ntens), dstran(ntens), time(2)
  dimension props(nprops), coords(3), dfgrd1(3, 3), ps(3)
"""
REPORTER = """
  select case (nint(props(1)))
  case (1)
    call xit
  case (2)
    stop 'no way'
  case (3)
    call stdb_abqerr(-3, 'entry %I is %R', [7], [0.5d0], ['        '])
  case (4)
    pnewdt = 0.5
  end select
  call sprinc(dstran, ps, 2, ndi, nshr)
  statev(1:13) = [real(8) :: ndi, nshr, nprops, len(cmname), index(cmname, 'CLAY '), time, dtime, temp, &
      dtemp, kinc, maxval(ps), dfgrd1(1, 2)]
  statev(14:16) = coords
  statev(17:16 + ntens) = stran
  statev(23:22 + ntens) = stress
  ddsdde = reshape([(k, k = 1, ntens**2)], [ntens, ntens])
  stress = stress + matmul(ddsdde, dstran)
end
subroutine sdvini(statev, coords, nstatv, ncrds, noel, npt, layer, kspt)
  real(8) statev(nstatv), coords(ncrds)
  statev(nstatv) = coords(ncrds)
end
"""


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    """With a cache of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIOTCG_CACHE", str(path := tmp_path_factory.mktemp("umat")))
        (path / "reporter.f90").write_text(HEAD + REPORTER)
        yield path


def at_a_point(umat, dimension=3):
    x = np.array([[0.1, 0.2, 0.3][:dimension]])
    return OwnLaw(Hooke(np.ones(1), np.ones(1)), umat, x, MPI.COMM_SELF)


def strained(law):
    stress = np.zeros((1, 6))
    return law.update(Straining(stress + 1, stress, law.start(stress)[0]))


def gap_to_tresca(dimension=2, axisymmetric=False):
    materials = (
        solid(cohesion=STRENGTH, friction_angle=0),
        solid(law=Umat(TRESCA, [LAME, SHEAR, STRENGTH], 1)),
    )
    built_in, own = (ended(pushed(each, dimension, axisymmetric=axisymmetric))[0] for each in materials)
    assert points_of(built_in).plastic_strain.max() > 1e-3
    assert points_of(own).plastic_strain == pytest.approx(points_of(built_in).plastic_strain, abs=1e-8)
    return np.abs(stresses(own) - stresses(built_in)).max() / STRENGTH


@pytest.mark.parametrize("body", [(2, False), slow((2, True)), slow((3, False))])
def test_a_routine_for_tresca_meets_the_built_in_law(body):
    assert gap_to_tresca(*body) < 1e-6


@pytest.mark.slow
def test_two_ranks_compile_it_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("BIOTCG_CACHE", str(tmp_path))
    assert on_ranks(2, gap_to_tresca) < 1e-6
    assert len(list(tmp_path.rglob("*.so"))) == 1


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_arguments_follow_the_published_interface(folder, dimension):
    width, law = 2 * dimension, at_a_point(Umat(folder / "reporter.f90", [0, 0], 29, name="clay"), dimension)
    tensor = np.array([[1.0, 4, 5], [4, 2, 6], [5, 6, 3]])
    rows, voigt = as_rows(tensor, width), np.arange(1.0, width + 1)
    engineering = voigt * [1, 1, 1, 2, 2, 2][:width]
    first = law.update(Straining(rows, 0 * rows, law.start(0 * rows)[0]))
    step = Straining(3 * rows, 7 * rows, first.state, 5.0, 2.0, (np.array([290.0]), np.array([300.0])))
    answer = law.update(step)
    states, largest = answer.state[0, width:], np.linalg.eigvalsh(as_tensors(3 * rows)).max()
    assert states[:13] == pytest.approx([3, width - 3, 2, 80, 1, 3, 3, 2, 290, 10, 2, largest, 16])
    assert states[13:16] == pytest.approx([0.1, 0.2, 0.3 * (dimension == 3)])
    assert states[16 : 16 + width] == pytest.approx(engineering)
    assert states[22 : 22 + width] == pytest.approx(7 * voigt)
    assert states[28] == pytest.approx(dimension / 10)
    jacobian = np.arange(1, width**2 + 1).reshape(width, width, order="F")
    assert (answer.stress / rows * voigt)[0] == pytest.approx(7 * voigt + jacobian @ (3 * engineering))
    assert answer.tangents[0] @ step.strain[0] == pytest.approx((answer.stress - step.stress)[0])


def test_given_states_replace_sdvini(folder):
    state, _ = at_a_point(Umat(folder / "reporter.f90", [0], [5] * 29)).start(np.zeros((1, 6)))
    assert (state[0, 6:35] == 5).all()


@pytest.mark.parametrize(
    ("way", "message"), [(1, "called XIT"), (2, "reached STOP: no way"), (3, "an error: entry 7 is 0.5")]
)
def test_a_routine_that_gives_up_raises_an_error(folder, way, message):
    with pytest.raises(InputError, match=f"reporter.f90 .*{message}"):
        strained(at_a_point(Umat(folder / "reporter.f90", [way], 29)))


def test_pnewdt_below_1_refuses_the_change(folder):
    assert np.isnan(strained(at_a_point(Umat(folder / "reporter.f90", [4], 29))).stress).any()


def test_a_routine_may_call_lapack(folder):
    (folder / "solving.f90").write_text(
        HEAD + "call dgesv(1, 1, props, 1, k, dstran, 1, info)\nstress = dstran\nend\n"
    )
    assert strained(at_a_point(Umat(folder / "solving.f90", [4]))).stress[0, 0] == 0.25


def test_a_change_in_an_included_file_is_compiled(folder):
    (folder / "outer.f90").write_text(HEAD + "include 'inner.inc'\nend\n")
    for value in (1, 2):
        (folder / "inner.inc").write_text(f"stress(1) = {value}\n")
        assert strained(at_a_point(Umat(folder / "outer.f90", []))).stress[0, 0] == value


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("absent.f", None, "there is no file"),
        ("law.txt", "", "must end in .f"),
        ("broken.f90", HEAD + "stress = = 1\nend\n", r"(?s)could not compile.*broken.f90:8"),
        ("other.f90", "subroutine vumat\nend\n", "lacks the routine UMAT"),
        ("needy.f90", HEAD + "call getvrm(stress)\nend\n", "lacks the routine GETVRM"),
    ],
)
def test_a_bad_file_is_refused(folder, name, text, message):
    if text is not None:
        (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Umat(folder / name, [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, 1), "properties must be a list"), ((["a"], 1), "each of properties"), (([1], 1.5), "whole number")],
)
def test_bad_numbers_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Umat(TRESCA, *arguments)
