import importlib.util
import os
import subprocess
import sys
import tomllib
import zipfile

import pytest
from support.environment import CHECKOUT, require

PLATFORMS = ["x86_64-manylinux_2_28", "aarch64-manylinux_2_28", "x86_64-apple-darwin", "aarch64-apple-darwin"]


@pytest.fixture(scope="module")
def resolve():
    """Asks uv which wheels a platform would install, from the index that pip is set to use."""
    require(importlib.util.find_spec("uv"), "uv")
    setting = [sys.executable, "-m", "pip", "config", "get", "global.index-url"]
    index = os.environ.get("PIP_INDEX_URL") or subprocess.run(setting, capture_output=True, text=True).stdout
    environment = ({"UV_DEFAULT_INDEX": index.strip()} if index else {}) | dict(os.environ)
    uv = importlib.import_module("uv").find_uv_bin()

    def run(requirements, python, platform, *options):
        command = [uv, "pip", "compile", "-", "--quiet", "--only-binary", ":all:", "--python", sys.executable]
        command += ["--python-version", python, "--python-platform", platform, *options]
        text = "\n".join(requirements)
        return subprocess.run(command, input=text, env=environment, capture_output=True, text=True)

    require(run(["xxhash"], "3.11", PLATFORMS[0]).returncode == 0, "a package index")
    return run


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
def test_it_installs_from_wheels_alone(resolve, python, platform):
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["web"]
    # With the pins, or uv would go back to any old version that has a wheel, which pip does not.
    found = resolve(requirements, python, platform, "--constraints", CHECKOUT / "constraints.txt")
    assert found.returncode == 0, found.stderr
    has_wheel = resolve(project["optional-dependencies"]["matlab"], python, platform).returncode == 0
    assert ("\nmat-io==" in found.stdout) == has_wheel, "mat-io's marker should match its wheels"


def test_the_wheel_holds_every_file_and_runs_the_demo_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = set(wheel.namelist())
    source = CHECKOUT / "src"
    files = [path for path in source.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert {path.relative_to(source).as_posix() for path in files} <= packed

    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "NEUROJOINT_HOME": str(tmp_path / "home"),
    }

    def python(*arguments):
        return subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    # As on a platform for which it has no wheel.
    (tmp_path / "site/matio.py").write_text("raise ModuleNotFoundError('matio')")
    assert python("-c", "import neurojoint; print(neurojoint.__file__)").stdout.startswith(str(tmp_path))
    try:
        demo = python("-m", "neurojoint", "demo")
    finally:
        python("-m", "neurojoint", "db", "stop")
    assert demo.returncode == 0 and "arena2" in demo.stdout, demo.stderr
