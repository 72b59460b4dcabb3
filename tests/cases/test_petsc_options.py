"""What `[solver.petsc]` admits."""

from pathlib import Path

import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

from biotcg import InputError
from biotcg.cases.case import Setup
from biotcg.cases.petsc_options import check_petsc_options
from biotcg.solvers.kinds import SOLVERS
from biotcg.solvers.options import flatten

COLUMN = ROOT / "biotcg/cli/examples/column.toml"

TUNING = {
    "ksp_gmres_restart": 50,
    "ksp_monitor_true_residual": "",
    "ksp_view": "::ascii_info_detail",
    "mg_levels_2_ksp_chebyshev_esteig": "0, 0.1,0,1.1",
    "mg_levels_pc_vanka_damping": 7e-1,
    "mg_levels_pc_vanka_exclude_subspaces": "2,5",
    "mg_levels_pc_star_sub_sub_pc_factor_mat_ordering_type": "nd",
    "mg_levels_patch_pc_patch_construct_python_type": "firedrake.PlaneSmoother",
    "mg_levels_patch_pc_patch_construct_ps_sweeps": "0+4:1-4",
    "mg_coarse_condensed_pc_type": "lu",
    "mg_coarse_mat_mumps_cntl_1": 1e-6,
    "mat_mumps_icntl_14": 300,
    "mat_mumps_icntl_3": 6,
    "pc_fieldsplit_0_fields": "0,1",
    "fieldsplit_1_pc_python_type": "firedrake.AssembledPC",
    "fieldsplit_1_assembled_pc_hypre_boomeramg_relax_type_all": "symmetric-SOR/Jacobi",
}
REFUSED = [
    ("ksp_view", "ascii:notes.txt"),
    ("ksp_view", ":notes.txt"),
    ("ksp_view", "::ascii_info,:notes.txt"),
    ("ksp_view", "ascii:stdout.txt"),
    ("ksp_view_mat", "binary"),
    ("ksp_monitor", "socket"),
    ("ksp_converged_rate", ":notes.txt"),
    ("ksp_monitor_python", "scratch.py"),
    ("pc_python_type", "scratch.ThePC"),
    ("pc_python_type", "firedrake.scratch"),
    ("pc_python_type", "firedrake.ASMStarPC.py"),
    ("pc_patch_construct_python_type", "scratch"),
    ("mat_python_type", "scratch"),
    ("pc_asm_print_subdomains", "notes"),
    ("pc_mg_dump_binary", True),
    ("mat_factor_dump_on_error", True),
    ("mat_mumps_ooc_tmpdir", "scratch"),
    ("mat_mumps_icntl_3", 10),
    ("options_file", "notes"),
    ("dll_append", "scratch"),
    ("ksp_type", "gmres -ksp_view :notes.txt"),
    ("ksp_type", "gmres\n-ksp_view"),
    ("ksp_type", "-ksp_view"),
    ("ksp_view :notes.txt -ksp_type", "gmres"),
    ("ksp_rtol", [1e-3]),
]


def spelled(chance, name, value):
    """A table that flattens to the option: nested at any underscores, in any letter case, with dashes."""
    words = [chance.choice([word, word.upper()]) for word in name.split("_")]
    while words:
        count = chance.randint(1, len(words))
        value, words = {chance.choice(["", "-"]) + "_".join(words[-count:]): value}, words[:-count]
    return value


@pytest.mark.parametrize("preset", SOLVERS)
def test_the_presets_own_options_are_allowed(preset):
    assert check_petsc_options(dict(SOLVERS[preset].options)) == flatten(SOLVERS[preset].options)


@given(st.randoms(use_true_random=True))
def test_tuning_is_allowed_in_any_spelling(chance):
    for name, value in TUNING.items():
        checked = check_petsc_options(spelled(chance, name, value))
        assert {key.lower(): each for key, each in checked.items()} == {name: value}


@given(st.randoms(use_true_random=True), st.sampled_from(["", "mg_levels_", "fieldsplit_0_", "pc_star_sub_"]))
def test_files_and_code_are_refused_in_any_spelling(chance, prefix):
    for name, value in REFUSED:
        with pytest.raises(InputError, match=f"(?i){name}"):
            check_petsc_options(spelled(chance, prefix + name, value))


@pytest.mark.parametrize(
    "table",
    ['{ksp = {view = "ascii:notes.txt"}}', '{pc = {type = "python", python = {type = "scratch.PC"}}}'],
)
def test_a_nested_table_writes_no_file_and_imports_no_module(biotcg, monkeypatch, table):
    Path("notes.txt").write_text("mine")
    Path("scratch.py").write_text("open('notes.txt', 'w')")
    monkeypatch.syspath_prepend(".")
    assert "[solver]: petsc: " in biotcg("run", COLUMN, "--set", f"solver.petsc={table}", status=2).err
    assert Path("notes.txt").read_text() == "mine"


def test_nested_options_reach_the_solver_and_reports_go_to_the_terminal(capfd):
    options = "solver.petsc.ksp={MIN_IT = 3, converged_reason = true, view = false}"
    simulation = Setup(COLUMN, ["mesh.refine=0", "solver.preset=multigrid", options]).simulation()
    assert simulation.step(0.002).iterations >= 3
    printed = capfd.readouterr().out
    assert "converged due to" in printed and "KSP Object" not in printed
