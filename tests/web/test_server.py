"""Who gets in, and several people at once."""

import importlib.util
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from support.lab import Lab
from support.pages import client_of, lab_on_postgresql, serving
from support.sessions import full_session

import neurojoint as nj
from neurojoint.database.connection import DATABASE_ERRORS
from neurojoint.upkeep.users import add_user, remove_user
from neurojoint.web import app, guard, pictures
from neurojoint.web.guard import Hosts

PLOT = "/plot/Session.png?subject=rat7&session=day1"
PASSWORD = "pä:ss wörd"


@pytest.fixture
def lab(servers, tmp_path):
    with lab_on_postgresql(servers, "shared", tmp_path) as lab:
        lab.empty()
        lab.store(full_session())
        yield lab


@pytest.fixture
def no_pause(monkeypatch):
    monkeypatch.setattr(app, "_PAUSE_AFTER_REFUSAL", 0)


def test_only_this_servers_names_pass_as_host():
    private, shared = (
        Hosts("127.0.0.1", [], loopback=True),
        Hosts("0.0.0.0", ["Lab.Example:8000"], loopback=False),
    )
    for name in ("localhost", "LOCALHOST.:8000", "127.0.0.1:1", "[::1]:8000"):
        assert private.allow(name) and shared.allow(name)
    for name in ("lab.example:443", "192.0.2.7:8000", "[2001:db8::1]"):
        assert shared.allow(name) and not private.allow(name)
    for name in ("", "other.example", "localhost.other.example", "127.0.0.1.example", "a@localhost", "::1"):
        assert not shared.allow(name) and not private.allow(name)


def test_another_host_and_any_writing_are_refused(lab, monkeypatch):
    def delete(_):
        with pytest.raises(DATABASE_ERRORS, match="read-only"):
            nj.Session.Note.delete_quick()
        return {"problem": "refused"}

    monkeypatch.setitem(app._PAGES, "/jobs", ("error", delete))
    with client_of(lab) as client:
        for path in ("/", PLOT, "/api/v1/status", "/units.csv"):
            answer = client.get(path, headers={"Host": "other.example"})
            assert answer.status_code == 400 and "--allow-host" in answer.text
            assert client.post(path).status_code == 405
        assert "refused" in client.get("/jobs").text
        assert "default-src 'none'" in client.get("/").headers["content-security-policy"]


def test_a_login_is_an_account_of_this_lab_with_its_password(server, tmp_path, monkeypatch, no_pause):
    neighbours = Lab(server, "neighbours", tmp_path).enter(monkeypatch)
    add_user(neighbours.connection, "web_bob", "admin", PASSWORD, input)
    lab = Lab(server, "shared", tmp_path).enter(monkeypatch)
    add_user(lab.connection, "web_ada", "reader", PASSWORD, input)
    owner = lab.connection.address
    monkeypatch.setenv("PGPASSWORD", owner.password)
    monkeypatch.setattr(guard, "_REMEMBERED_FOR", 0)
    with client_of(lab, login=True) as client:
        assert client.get("/health").json() == {"status": "ok"}
        for path in ("/", PLOT, "/api/v1/status", "/units.csv", "/nowhere"):
            answer = client.get(path)
            assert answer.status_code == 401 and answer.headers["www-authenticate"].startswith("Basic")
        assert client.get("/", auth=("web_ada", PASSWORD)).status_code == 200
        for account in (("web_ada", "wrong"), ("web_bob", PASSWORD), (owner.user, ""), ("", owner.password)):
            assert client.get("/", auth=account).status_code == 401, account
        assert client.get("/", headers={"Authorization": "Basic !"}).status_code == 401
        remove_user(lab.connection, "web_ada")
        assert client.get("/", auth=("web_ada", PASSWORD)).status_code == 401


def test_a_readers_account_is_enough_to_serve(database, monkeypatch):
    database.store(full_session())
    add_user(database.connection, "web_di", "reader", PASSWORD, input)
    reader = Lab(database.server, "shared", database.folder)
    reader.env["NEUROJOINT_URL"] = database.server.url("web_di", PASSWORD)
    with pytest.MonkeyPatch.context() as patch, client_of(reader.enter(patch)) as client:
        for path in ("/", "/units", "/units.csv", "/jobs", "/session?subject=rat7&session=day1", PLOT):
            assert client.get(path).status_code == 200, path
    remove_user(database.enter(monkeypatch).connection, "web_di")


def test_a_server_that_checks_no_password_lets_nobody_in(lab, no_pause):
    (rules,) = lab.connection.query("SHOW hba_file").fetchone()
    with open(rules) as file:
        before = file.read()

    def set_rules(text):
        with open(rules, "w") as file:
            file.write(text)
        lab.server.stop()
        lab.server.start()

    set_rules("local all all trust\n")
    try:
        with client_of(lab, login=True) as client:
            assert client.get("/health").status_code == 200
            assert client.get("/", auth=(lab.connection.address.user, "anything")).status_code == 401
    finally:
        set_rules(before)


@pytest.mark.parametrize("options", [("--host", "0.0.0.0"), ("--allow-host", "lab.example")])
def test_serving_beyond_loopback_asks_for_a_login(lab, options):
    add_user(lab.connection, "web_cy", "reader", PASSWORD, input)
    with (
        serving(lab, *options) as address,
        httpx.Client(base_url=address, trust_env=False, timeout=60) as client,
    ):
        assert client.get("/health").status_code == 200
        assert client.get("/").status_code == 401
        assert "day1" in client.get("/", auth=("web_cy", PASSWORD)).text
    remove_user(lab.connection, "web_cy")


def test_a_slow_plot_holds_up_no_page_and_no_other_plot(lab, monkeypatch):
    began, may_end, draw = threading.Event(), threading.Event(), pictures.picture

    def stuck_once(*arguments):
        if not began.is_set():
            began.set()
            assert may_end.wait(120)
        return draw(*arguments)

    monkeypatch.setattr(pictures, "picture", stuck_once)
    with client_of(lab) as client, ThreadPoolExecutor(9) as people:
        paths = ["/", "/units", "/session?subject=rat7&session=day1", PLOT]
        slow = people.submit(client.get, PLOT)
        assert began.wait(60)
        try:
            alone = [client.get(path).raise_for_status().content for path in paths]
            assert [answer.content for answer in people.map(client.get, paths * 4)] == alone * 4
            assert not slow.done()
        finally:
            may_end.set()
        assert slow.result().content == alone[-1]


def test_a_plot_that_fails_shows_its_cause_and_one_that_works_comes_as_pdf_too(lab, monkeypatch):
    said, draw = [], pictures.message
    monkeypatch.setattr(pictures, "message", lambda text, ending: said.append(text) or draw(text, ending))
    with client_of(lab) as client:
        assert client.get(PLOT.replace(".png", ".pdf")).content.startswith(b"%PDF")
        answers = [client.get(PLOT + wrong) for wrong in ("&start=$^^$", "&session=day2")]
        for file in lab.batch_files():
            file.unlink()
        answers.append(client.get(PLOT))
    assert [answer.status_code for answer in answers] == [400, 404, 409]
    assert all(answer.content.startswith(b"\x89PNG") for answer in answers)
    assert "number of seconds" in said[0] and "No Session row" in said[1] and "cannot be read" in said[2]


def test_a_restart_of_the_database_is_ridden_out(server, tmp_path, monkeypatch):
    lab = Lab(server, "shared", tmp_path)
    lab.env["NEUROJOINT_URL"] = server.url()  # so that the pages cannot start it themselves
    lab.enter(monkeypatch)
    with client_of(lab) as client, ThreadPoolExecutor(1) as person:
        assert client.get("/").status_code == client.get("/health").status_code == 200
        server.stop()
        try:
            assert client.get("/health").status_code == 503
            waiting = person.submit(client.get, "/units")
        finally:
            server.start()
        assert waiting.result().status_code == client.get("/health").status_code == 200


def test_a_taken_port_and_a_missing_extra_get_one_line(cli, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("serve", "--port", taken.getsockname()[1])
    assert done.status == 1 and "in use. Choose another --port" in done.err
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    done = cli("serve")
    assert done.status == 1 and "[web]" in done.err and done.err.count("\n") == 1
