"""The package's shape, and the wheel that users install."""

import ast
import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

import desalloc_gym as dg
from support import REAL_LOGS, ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def files():
    """Every file of the package, by its installed path."""
    for folder, _, names in os.walk(ROOT / "desalloc_gym", followlinks=True):
        if "__pycache__" not in folder:
            yield from (os.path.relpath(f"{folder}/{name}", ROOT) for name in names)


def test_every_public_name_resolves_and_none_is_a_submodule():
    submodules = {path.split("/")[1].removesuffix(".py") for path in files()}
    assert all(callable(getattr(dg, name)) for name in dg.__all__)
    assert not submodules & set(dg.__all__)


def test_type_checkers_are_told_of_the_public_names_and_no_others():
    block = [node for node in ast.parse(Path(dg.__file__).read_text()).body if isinstance(node, ast.If)][-1].body
    told = {alias.asname: line.module.removeprefix("desalloc_gym.") for line in block for alias in line.names}
    assert told == dg._MODULES


def test_the_import_check_refuses_a_cycle_between_two_files(tmp_path):
    contract = next(each for each in PROJECT["tool"]["importlinter"]["contracts"] if each["type"] != "layers")
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in contract.items())
    head = '[tool.importlinter]\nroot_package = "desalloc_gym"\n[[tool.importlinter.contracts]]\n'
    (tmp_path / "pyproject.toml").write_text(head + settings)
    folder = tmp_path / "desalloc_gym" / "bench"
    folder.mkdir(parents=True)
    for name, text in {"../__init__": "", "__init__": "", "a": "from . import b", "b": "from . import a"}.items():
        (folder / f"{name}.py").write_text(text)
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "No cycles are allowed in desalloc_gym.bench" in done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    leave_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "results", "runs", "site")
    shutil.copytree(ROOT, folder / "source", symlinks=True, ignore=leave_out)
    build = [
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--outdir",
        folder,
        folder / "source",
    ]  # by way of an sdist
    subprocess.run(build, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_and_shadows_no_other_package(wheel):
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == set(files())


def test_the_wheel_and_the_changelog_have_the_packages_version(wheel):
    newest = next(line for line in (ROOT / "CHANGELOG.md").read_text("utf-8").splitlines() if line.startswith("## "))
    assert wheel.name.split("-")[1] == newest.split()[1] == dg.__version__


def install(wheel, site):
    options = ["--no-deps", "--no-index", "--no-compile", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, wheel], check=True, capture_output=True)
    return site


def test_the_tutorials_run_from_the_installed_wheel(wheel, tmp_path):
    pytest.importorskip("stable_baselines3")
    site = install(wheel, tmp_path / "site")
    for package in site.rglob("__init__.py"):  # what is compiled already need not be compiled again
        cache = package.with_name("__pycache__")
        cache.mkdir()
        for compiled in (ROOT / cache.relative_to(site)).glob("*.nb[ic]"):
            shutil.copy(compiled, cache)
    pages = sorted((ROOT / "docs").glob("tutorial-*.md"))
    tutorials = [page for page in pages if REAL_LOGS.is_dir() or page.stem != "tutorial-agent"]  # which needs a log
    command = [sys.executable, ROOT / "tests" / "manual.py", *tutorials]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"{page.name} runs with {site / 'desalloc_gym'}" for page in tutorials] != []


def test_the_installed_wheel_ranks_ppo_without_pytorch_and_without_writing_to_its_folder(wheel, tmp_path):
    site = install(wheel, tmp_path / "site")
    (site / "torch.py").write_text("raise ImportError('PyTorch is not installed')")
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()  # a file in its place stops even root from making the folder
    before = sorted(site.rglob("*"))
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True).stdout

    assert run(sys.executable, "-c", "import desalloc_gym.agents as a; print(a.__file__)").startswith(str(site))
    options = ["--task", "BufferAlloc-v0", "--agent", "ppo", "--seeds", "2", "--jobs", "1", "--json"]
    rows = json.loads(run(site / "bin" / "desalloc", "leaderboard", *options))["rows"]
    assert {row["agent"]: row["score"] for row in rows}["ppo"] > 0.9
    assert sorted(site.rglob("*")) == before


def test_a_clone_without_symbolic_links_works(tmp_path):
    unwanted = shutil.ignore_patterns("__pycache__", "weights")
    for name in ("desalloc_gym", "agents", "envs", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True, ignore=unwanted)
    for link in filter(Path.is_symlink, list((tmp_path / "desalloc_gym").iterdir())):
        link.unlink()
        link.write_text(f"../{link.name}")
    code = "import desalloc_gym as dg; dg.make_env; dg.load_scenario('BufferAlloc-v0'); print(dg.envs.make.__file__)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert str(tmp_path / "envs" / "make.py") in done.stdout and str(ROOT) not in done.stdout
