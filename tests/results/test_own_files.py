"""A run replaces and deletes its own files, and loses none of the user's."""

import os
import shutil
from pathlib import Path

import pytest
from runs import CASE, STORED, assert_same_run

from biotcg import Case, InputError, Recorder
from biotcg.results.file_list import FileList

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OUT = Path("a-results")
LIST, AXIS = OUT / "biotcg-files", OUT / "profiles/axis.csv"
LINES = """
profile = [{name = "axis", start = [0.5, 0], end = [0.5, 2], points = 3}]
receivers = [{name = "row", start = [0, 2], end = [1, 2], points = 2}]
"""
RUN, SWEEP = ["run", "a.toml"], ["run", "b.toml", "--output", OUT]
SPREADSHEETS = [
    lambda data: b"\xef\xbb\xbf" + data,
    lambda data: data.replace(b",", b";").replace(b".", b","),
    lambda data: data.replace(b"0.5,", b"1/2,"),
]


@pytest.fixture(autouse=True)
def cases(biotcg):
    Path("a.toml").write_text(LINES + CASE.replace("end = 1,", "end = 0.04,"))
    sweep = CASE.replace("time = {end = 1, step = 0.02}", "harmonic = {frequencies = [0.5, 1]}")
    Path("b.toml").write_text(sweep.replace('"1 + x * sin(3 * t)"', "1").replace("multigrid", "direct"))


def files(directory=OUT):
    return {str(path.relative_to(directory)) for path in directory.rglob("*") if not path.is_dir()}


def listed():
    return {LIST.name, *LIST.read_text().splitlines()[1:]}


def plant(*names):
    for name in names:
        (OUT / name).parent.mkdir(parents=True, exist_ok=True)
        (OUT / name).write_text(f"my {name}")
    return names


@pytest.mark.parametrize("has_list", [True, False])
@pytest.mark.parametrize("words", [RUN, SWEEP])
def test_copies_and_look_alikes_outlive_a_resume_and_an_overwrite(biotcg, words, has_list):
    biotcg(*words)
    assert files() == listed()
    mine = plant("probes.png", "response.png", "fields/step000000-2.vtu", "fields/step000099.vtu")
    copies = [
        Path(shutil.copy(path, path.with_stem(f"{path.stem}_first"))) for path in list(OUT.rglob("*.csv"))
    ]
    for flag in ("--resume", "--overwrite"):
        if not has_list:
            LIST.unlink()
        biotcg(*words, flag)
    biotcg(*SWEEP, "--overwrite", "--set", "output.fields_every=0")
    assert [(OUT / name).read_text() for name in mine] == [f"my {name}" for name in mine]
    assert listed() == {LIST.name, "sweep.json", "response.csv", "summary.json"}
    assert files() == listed() | {*mine, *(str(path.relative_to(OUT)) for path in copies)}


def test_the_pictures_and_profiles_of_a_run_without_a_list_are_its_own(biotcg):
    biotcg(*RUN, "--set", "output.pictures=true")
    whole = listed()
    LIST.unlink()
    assert {"probes.png", "profiles/axis.png", "receivers/row.csv"} < whole == files() | {LIST.name}
    assert set(FileList(OUT).present()) == files()


@pytest.mark.parametrize("number", [1, 3])
def test_a_stored_run_is_overwritten_beside_its_case_file(biotcg, number):
    shutil.copytree(STORED.with_name(f"format-{number}"), OUT)
    mine = plant("energy.png", "summary.json.txt", "profiles/axis_old.csv")
    biotcg(*SWEEP, "--overwrite")
    assert files() - listed() == {"case.toml", *mine}


def test_files_in_the_way_are_kept_under_other_names(biotcg):
    mine = plant("probes.csv", "profiles/axis.csv", "fields/step000002.vtu", "fields.pvd.partial", LIST.name)
    plant("probes (kept 1).csv")
    assert "probes.csv stands where the run would write" in biotcg(*RUN, status=2).err
    with pytest.warns(UserWarning, match="It is kept as") as caught:
        biotcg(*RUN, "--overwrite")
    assert len(caught) == len(mine)
    assert {(OUT / name).read_text() for name in files() - listed()} == {
        f"my {name}" for name in (*mine, "probes (kept 1).csv")
    }
    assert AXIS.read_text().count("\n") == 1 + 2 * 3


@pytest.mark.parametrize("save", SPREADSHEETS)
@pytest.mark.parametrize(("words", "path"), [(RUN, AXIS), (SWEEP, OUT / "response.csv")])
def test_a_table_that_was_saved_anew_is_neither_continued_nor_lost(biotcg, words, path, save):
    biotcg(*words)
    before = path.read_bytes()
    path.write_bytes(save(before))
    assert f"{path} was changed" in biotcg(*words, "--resume", status=2).err
    with pytest.warns(UserWarning, match=f"{path} was changed"):
        biotcg(*words, "--overwrite")
    assert path.read_bytes() == before
    assert path.with_stem(f"{path.stem} (kept 1)").read_bytes() == save(before)


def test_a_table_that_is_saved_anew_during_the_run_takes_no_more_rows():
    simulation, path = Case("a.toml").simulation(), OUT / "energy.csv"
    with pytest.raises(InputError, match="energy.csv was changed"), Recorder(simulation, OUT) as recorder:
        path.write_bytes(saved := SPREADSHEETS[0](path.read_bytes()))
        recorder.record(simulation.step(0.02))
    assert path.read_bytes() == saved


def test_whenever_a_run_dies_its_files_are_listed_and_it_goes_on(biotcg, monkeypatch):
    """The directory is copied whenever something is forced to disk, also while a run is overwritten."""
    biotcg(*RUN, "--output", "whole")
    biotcg(*SWEEP)
    moments = []

    def look(descriptor):
        assert {name.removesuffix(".partial") for name in files()} <= listed()
        moments.append(shutil.copytree(OUT, f"moment{len(moments)}", symlinks=True))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", look)
        biotcg(*RUN, "--overwrite")
    assert len(moments) > 20
    for moment in map(Path, moments[::7]):
        biotcg(*RUN, "--output", moment, "--resume" if (moment / "checkpoint.h5").exists() else "--overwrite")
        assert files(moment) == files(Path("whole"))
        assert_same_run(moment, "whole")


def test_an_edited_list_leads_to_no_file_elsewhere():
    OUT.mkdir()
    FileList(OUT).reserve("probes.csv").touch()
    with LIST.open("a") as stream:
        stream.write(f"../a.toml\n{Path('b.toml').resolve()}\nfields/../../a.toml\nnotes")
    plant("notes")
    FileList(OUT).delete_all_but(())
    assert files(Path()) == {"a.toml", "b.toml", str(LIST), str(OUT / "notes")}
