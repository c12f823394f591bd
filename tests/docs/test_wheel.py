import os
import subprocess
import sys
import zipfile

from support.environment import CHECKOUT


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

    assert python("-c", "import neurojoint; print(neurojoint.__file__)").stdout.startswith(str(tmp_path))
    try:
        demo = python("-m", "neurojoint", "demo")
    finally:
        python("-m", "neurojoint", "db", "stop")
    assert demo.returncode == 0 and "arena2" in demo.stdout, demo.stderr
