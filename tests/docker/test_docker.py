"""The compose file is checked, and its commands are run as plain processes. Images need an engine."""

import json
import os
import re
import secrets
import subprocess
import sys
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from support.environment import CHECKOUT
from support.faults import wait_until
from support.lab import Lab
from support.slurm import free_ports

import neurojoint as nj
from neurojoint.simulate import cellexplorer
from neurojoint.simulate.experiment import simulate

COMPOSE = CHECKOUT / "docker" / "compose.yaml"
PASSWORDS = {f"NEUROJOINT_{name}_PASSWORD" for name in ("ROOT", "WORKER", "WEB")}


def services(variables):
    """With the variables filled in as Compose does it."""

    def value_of(match):
        if match[0] == "$$":
            return "$"
        return variables[match[1]] if match[2] == "?" else variables.get(match[1], match[3])

    def filled(item):
        if isinstance(item, dict):
            return {name: filled(value) for name, value in item.items()}
        if isinstance(item, list):
            return list(map(filled, item))
        return re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", value_of, item) if isinstance(item, str) else item

    return filled(yaml.safe_load(COMPOSE.read_text())["services"])


def test_the_compose_file_follows_the_specification():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec", COMPOSE]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_passwords_have_no_default_and_ports_stay_on_loopback():
    given = dict.fromkeys(PASSWORDS, "given-secret") | {"NEUROJOINT_DATA": "/recordings"}
    for name in PASSWORDS:
        with pytest.raises(KeyError, match=name):
            services({other: value for other, value in given.items() if other != name})
    for name, service in services(given).items():
        assert {value for key, value in service["environment"].items() if "PASSWORD" in key} == {
            "given-secret"
        }
        assert "given-secret" not in str(service["command"])
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(mount.endswith(":ro") for mount in service["volumes"] if "/recordings" in mount)
        assert ("healthcheck" in service) == (name != "setup")


def test_the_image_is_not_roots_and_its_files_reach_the_engine():
    text = (CHECKOUT / "docker" / "Dockerfile").read_text()
    assert re.findall(r"^USER (\w+)", text.rpartition("FROM ")[2], re.MULTILINE) == ["10001"]
    copies = [line.split()[1:-1] for line in text.splitlines() if re.match("COPY (?!--from)", line)]
    copied = {word for words in copies for word in words if not word.startswith("--")}
    assert copied == set(re.findall(r"^!(.+)", (CHECKOUT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((CHECKOUT / path).exists() for path in copied)


@pytest.mark.parametrize("server", ["mariadb"], indirect=True)
def test_the_services_work_together_as_plain_processes(server, tmp_path, monkeypatch):
    data, home, (port,) = tmp_path / "data", tmp_path / "home", free_ports(1)
    cellexplorer.write(simulate(duration=16, n_channels=4), data / "day1", wideband=False)
    variables = {name: f"it's $HOME #{name}/@" for name in PASSWORDS} | {
        "NEUROJOINT_ROOT_PASSWORD": server.root_password,
        "NEUROJOINT_DATA": str(data),
        "NEUROJOINT_SETTLE": "0",
    }
    stack = services(variables)
    places = {"db:3306": f"127.0.0.1:{server.port}", "0.0.0.0": "127.0.0.1", "8000": str(port)}
    places |= {"/data": str(data), "/store": str(tmp_path / "store")}

    def here(text):
        return re.sub("|".join(map(re.escape, places)), lambda match: places[match[0]], str(text))

    def start(name, command=None):
        environment = os.environ | {key: here(value) for key, value in stack[name]["environment"].items()}
        environment |= {"NEUROJOINT_HOME": str(home), "NEUROJOINT_PREFIX": "compose"}
        environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return subprocess.Popen(list(map(here, command or stack[name]["command"])), env=environment)

    def is_healthy(name):
        kind, *command = stack[name]["healthcheck"]["test"]
        return start(name, ["sh", "-c", *command] if kind == "CMD-SHELL" else command).wait() == 0

    home.mkdir()
    (home / "settings.toml").write_text(here((CHECKOUT / "docker" / "settings.toml").read_text()))
    subprocess.run([server.program, *server.options, *stack["db"]["command"], "--help"], check=True)
    assert start("setup").wait() == 0
    assert not is_healthy("worker")
    Lab(server, "compose", tmp_path).enter(monkeypatch)
    with ExitStack() as running:
        processes = [running.enter_context(start(name)) for name in ("ingest", "worker", "web")]
        for process in processes:
            running.callback(process.terminate)
        wait_until(lambda: len(nj.RateMap()), "the rate maps")
        wait_until(lambda: is_healthy("web"), "the pages")
        assert is_healthy("worker") and is_healthy("ingest")
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/status") as page:
            assert [worker["account"] for worker in json.load(page)["workers"]] == ["worker"]
    assert [process.returncode for process in processes[:2]] == [0, 0]
    assert {row["root"] for row in nj.SourceFile.to_dicts()} == {"data"}


@pytest.mark.timeout(1800)
def test_the_image_runs_on_an_engine():
    if not (address := os.environ.get("NEUROJOINT_TEST_DOCKER")):
        pytest.skip("needs a Docker engine: set NEUROJOINT_TEST_DOCKER to its address")
    import docker

    client, tag = docker.DockerClient(address), f"neurojoint-test:{secrets.token_hex(4)}"
    client.images.build(path=str(CHECKOUT), dockerfile="docker/Dockerfile", tag=tag, forcerm=True)
    script = "id -u && touch /store/probe && neurojoint demo >&2 && neurojoint status --json"
    try:
        output = client.containers.run(
            tag, ["sh", "-c", script], remove=True, init=True, cap_drop=["ALL"], network_mode="none"
        )
    finally:
        client.images.remove(tag)
    user, _, status = output.decode().partition("\n")
    assert user == "10001" and json.loads(status)["errors"] == []
    assert any(table["done"] for table in json.loads(status)["tables"])
