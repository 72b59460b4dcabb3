"""The installer and the metadata. No test here builds the stack or reaches a package index."""

import configparser
import os
import re
import subprocess
import sys
import zipfile
from shutil import copy, copytree, ignore_patterns

import pytest
from helpers import ROOT, cli, environment, python
from packaging.requirements import Requirement

from biotcg import __version__
from biotcg.install import beside, pins, report, stack, system
from biotcg.install.log import InstallError, Job


def test_the_metadata_agree_with_the_pins():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    conda = (ROOT / "environment.yml").read_text()
    assert tuple(settings["options"]["install_requires"].split()) == pins.LIBRARIES
    assert tuple(re.findall(r"- (\S+)", conda.partition("- pip:")[2])) == pins.LIBRARIES
    built = [f"{name}=={version}" for name, version in pins.COMPILED.items()]
    assert re.findall(r"\S+==\S+", conda) == [*built, pins.IRKSOME]
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_constraints_pin_all_that_the_stack_needs():
    def plain(name):
        return re.sub(r"[-_.]", "-", name).lower()

    lines = [line for line in pins.CONSTRAINTS.read_text().splitlines() if not line.startswith("#")]
    pinned = {plain(name): version for name, version in (line.split("==") for line in lines)}
    for wish in map(
        Requirement, (pins.IRKSOME, *pins.LINKED, *pins.BUILD_TOOLS, *pins.LIBRARIES, *pins.DEVELOPMENT)
    ):
        assert pinned[plain(wish.name)] in wish.specifier, wish
    assert {"loopy", "pymbolic", "pytools", "fenics-ufl"} <= pinned.keys()


def test_a_changed_pin_gets_another_cache(monkeypatch):
    before = stack.cache_directory()
    monkeypatch.setitem(pins.COMPILED, "h5py", "0.0")
    assert stack.cache_directory() != before and ROOT not in before.parents


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [(["--help"], 0, "setup"), (["example"], 0, "terzaghi"), (["paper"], 1, "Run `biotcg setup`")],
)
def test_commands_with_the_standard_library_alone(words, status, text):
    done = python("-S", "-m", "biotcg", *words, status=status)
    assert text in done.stdout + done.stderr and "Traceback" not in done.stderr


def test_the_doctor_tells_a_working_stack_from_a_missing_one_among_folders_of_the_same_names(tmp_path):
    for name in ("firedrake", "biotcg"):
        (tmp_path / name).mkdir()
    missing = python("-S", "-m", "biotcg", "doctor", status=1, cwd=tmp_path, PYTHONPATH=f"{tmp_path}:{ROOT}")
    assert re.search("fault: .*firedrake", missing.stdout)
    (tmp_path / "firedrake/__init__.py").write_text("raise SystemExit('a clone of the source')")
    assert re.search(
        r"firedrake +20.*schedules +1.*mpiexec .*The stack works",
        cli("doctor", cwd=tmp_path).stdout,
        re.DOTALL,
    )


@pytest.mark.parametrize(
    "file", ["firedrake/notes.txt", "firedrake/__init__.py", "clone/firedrake/notes.txt"]
)
def test_run_takes_no_folder_for_the_stack(tmp_path, file):
    """Its Python has no packages, and a script in the installer's place names an environment."""
    scripts = {
        "bare/python3": f'exec "{sys.executable}" -S "$@"',
        "clone/biotcg/install/bin/biotcg": "echo /the/cached/one",
        file: "",
    }
    for name, line in scripts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    words = [copy(ROOT / "run", tmp_path / "clone"), "printenv", "VIRTUAL_ENV"]
    variables = {"PATH": f"{tmp_path / 'bare'}:/usr/bin:/bin"}
    assert subprocess.check_output(words, cwd=tmp_path, env=variables) == b"/the/cached/one\n"


def test_missing_packages_are_listed_where_they_cannot_be_installed(monkeypatch, tmp_path):
    monkeypatch.setattr(system, "missing_packages", lambda: ["gfortran", "patchelf"])
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InstallError, match="no apt-get.*gfortran patchelf"):
        system.install_packages(tmp_path / "log")
    (tmp_path / "apt-get").touch(0o755)
    with pytest.raises(InstallError, match="administrator to run\n +apt-get install gfortran patchelf"):
        system.install_packages(tmp_path / "log")


def test_a_failed_step_shows_its_last_words_and_its_log(tmp_path):
    with pytest.raises(InstallError, match="(?s)trying failed.*no compiler.*the.log.*resume"):
        Job("trying", [sys.executable, "-c", "exit('no compiler')"], tmp_path / "the.log", {}).wait()


def test_a_build_resumes_with_the_wheels_that_are_missing(tmp_path):
    """A script in the interpreter's place fails once, after it has left half a wheel."""
    script = tmp_path / "python"
    script.write_text(
        '#!/bin/sh\necho >> calls; mkdir building-h5py; touch "building-h5py/h5py-$VERSION-any.whl"\n'
        "test $(wc -l < calls) -gt 1\n"
    )
    script.chmod(0o755)
    installer, variables = stack._Installer(script, tmp_path), {"VERSION": pins.COMPILED["h5py"]}
    with pytest.raises(InstallError):
        installer._build("h5py", variables)
    assert not installer._found("h5py")
    for _ in range(2):
        installer._build("h5py", variables)
    assert len(installer._found("h5py")) == 1 and (tmp_path / "calls").read_text() == "\n\n"


def test_a_second_checkout_runs_its_own_code_and_makes_a_whole_wheel(tmp_path):
    clone = tmp_path / "second clone"
    copytree(ROOT / "biotcg", clone / "biotcg", ignore=ignore_patterns("__pycache__"))
    for name in ("run", "setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        copy(ROOT / name, clone)
    first = clone / "biotcg/__init__.py"
    first.write_text(first.read_text().replace(__version__, "99.0"))
    done = subprocess.run(
        [clone / "run", "biotcg", "--version"], cwd=tmp_path, env=environment(), capture_output=True
    )
    assert done.stdout == b"biotcg 99.0\n"

    data = {path.relative_to(clone).as_posix() for path in (clone / "biotcg").rglob("*.*")}
    python("-c", "from setuptools.build_meta import build_wheel; build_wheel('dist')", cwd=clone)
    (wheel,) = clone.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in data if "__pycache__" not in name} <= set(archive.namelist())
        assert b"Requires-Dist: firedrake" not in archive.read("biotcg-99.0.dist-info/METADATA")


@pytest.mark.parametrize(
    ("script", "usable", "finding"),
    [
        ('shift 2; "$@"; "$@"', False, "copies that know nothing of each other"),
        ("exit 1", True, "inside a job"),
    ],
)
def test_the_doctor_knows_the_launcher_of_another_mpi(tmp_path, monkeypatch, script, usable, finding):
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "mpiexec").chmod(0o755)
    monkeypatch.setattr("os.environ", environment(PATH=f"{tmp_path}:{os.environ['PATH']}"))
    found = report.launcher()
    assert found[0] == usable and finding in found[1]


@pytest.mark.slow
def test_libraries_go_beside_a_read_only_firedrake_and_change_none_of_its(tmp_path, monkeypatch, capsys):
    """From a folder of wheels. One of them asks for another NumPy."""
    for name, version, needs in (("mine", 1, "numpy"), ("greedy", 1, "numpy>90"), ("numpy", 99, "")):
        with zipfile.ZipFile(tmp_path / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            header = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            wheel.writestr(f"{name}.py", "")
            for file, text in (
                ("METADATA", header + (needs and f"Requires-Dist: {needs}\n")),
                ("WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n"),
                ("RECORD", ""),
            ):
                wheel.writestr(f"{name}-{version}.dist-info/{file}", text)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setattr("os.access", lambda path, mode, **_: mode != os.W_OK)
    beside.add_libraries(["scipy>=1", "mine"], tmp_path)
    (own,) = tmp_path.glob("beside-*")
    assert f". {own}/bin/activate" in capsys.readouterr().err and not report.version("mine")
    code = "import mine, numpy, loopy; print(numpy.__version__)"
    assert subprocess.check_output([own / "bin/python", "-c", code], text=True).strip() == report.version(
        "numpy"
    )
    with pytest.raises(InstallError, match="numpy=="):
        beside.add_libraries(["greedy"], tmp_path)
