import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

import pyro_me as me

ROOT = Path(__file__).parents[1]
SLOW = {"arviz", "dask", "joblib", "matplotlib", "narwhals", "pandas", "pooch", "scipy", "sklearn"}


def run(*command, cwd):
    # A git hook's variables, or a path to the checkout, must not reach the commands.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHONPATH"))}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree as it stands, so that builds leave no litter here."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("pyro_me", "tests", "benchmarks"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", *author, "commit", "--no-gpg-sign", "--no-verify", "-m", "Copy", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (built,) = (source / "dist").glob("*.whl")
    return built


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel, source):
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(source).as_posix() for path in source.glob("pyro_me/**/*.py")}
    assert names == modules | {"pyro_me/py.typed"}


def test_the_version_is_past_that_of_every_release_with_fixtures(wheel):
    released = [int(each.name.split("_")[1]) for each in ROOT.glob("tests/fixtures/release_*")]
    assert int(wheel.name.split("-")[1].split(".")[1]) > max(released)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_readme_example_runs_from_an_installed_copy(origin, wheel, source, tmp_path):
    home = tmp_path / "environment"
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    # The dependencies are borrowed. An editable pyro_me is not, as it needs its own .pth file.
    borrowed = {sysconfig.get_path(kind) for kind in ("purelib", "platlib")}
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(borrowed))
    python = shutil.which("python", path=paths["scripts"])
    target = wheel if origin == "wheel" else f"git+{source.as_uri()}"
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"
    run(python, "-m", "pip", "install", *offline, "--ignore-installed", target, cwd=tmp_path)

    readme = (source / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    example = example if origin == "wheel" else "from pyro_me import fit"  # the same files
    script = f"{example}\nimport pyro_me\nprint(pyro_me.__file__)"
    location = run(python, "-c", script, cwd=tmp_path).stdout.splitlines()[-1]
    assert Path(location).resolve().is_relative_to(home.resolve())


def test_importing_is_silent_and_loads_nothing_slow(tmp_path):
    script = (
        "import sys, pyro_me; print(*sys.modules)\n"
        "import pyro; before = set(sys.modules)\n"
        "pyro_me.fit, pyro_me.load, pyro_me.errors, pyro_me.true_value\n"
        "print(*set(sys.modules) - before)"
    )
    done = run(sys.executable, "-c", script, cwd=tmp_path)
    bare, in_use = (set(line.split()) for line in done.stdout.splitlines())
    assert done.stderr == ""
    assert "pyro_me" in bare and not bare & {*SLOW, "torch", "numpy"}
    assert "pyro_me.api.fitting" in in_use and not in_use & SLOW


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"pip install .*\[datasets\]"):
        me.datasets.framingham_replicates()


def test_the_tests_named_for_the_oldest_versions_exist():
    # `make oldest` is seldom run, so a renamed test would otherwise go unnoticed.
    listed = re.findall(r"^\t(\S+\.py)(?:::(\w+))?", (ROOT / "tests/oldest.mk").read_text(), re.M)
    assert listed
    for path, name in listed:
        assert f"def {name}" in (ROOT / path).read_text(encoding="utf-8"), name
