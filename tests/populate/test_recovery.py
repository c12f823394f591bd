"""Workers as real processes, killed, stopped and cut off."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from support.faults import is_gone, store_lfp_sessions, wait_until

import neurojoint as nj
from neurojoint.populate import jobs
from neurojoint.populate.scope import Scope
from neurojoint.populate.status import queue_status
from neurojoint.schemas.workers import Crash, Worker

one_backend = pytest.mark.parametrize("server", ["postgresql"], indirect=True)


def workers():
    return queue_status()["workers"]


def test_a_live_workers_job_is_left_alone_and_a_dead_ones_is_taken(faults, cli):
    store_lfp_sessions(faults.lab, "a", "b")
    faults.set("a", "hang in transaction")
    process = faults.start("populate", "LFP")
    assert faults.hanging("a") == process.pid
    process.send_signal(signal.SIGSTOP)
    faults.set("a", "")

    report = nj.populate_tables("LFP", retry=True)
    assert (report.made, report.unfinished, faults.begun()) == ({"LFP": 1}, 1, ["a", "b"])
    (worker,) = workers()
    assert (worker["pid"], worker["job"]["key"]["session"]) == (process.pid, "a")
    assert f"pid {process.pid}: LFP rat7/a" in cli("status").out

    process.kill()
    wait_until(lambda: not workers(), "the server to notice")
    assert not nj.LFP & {"session": "a"} and not nj.LFP.Channel & {"session": "a"}
    assert cli("populate", "LFP").status == 0
    assert (nj.LFP & {"session": "a"}).to_xarray().shape == (100, 2)
    assert (len(nj.LFP.jobs), len(Crash()), len(Worker())) == (0, 0, 0)


@one_backend
def test_a_job_reserved_by_datajoints_own_populate_is_left_alone(faults):
    store_lfp_sessions(faults.lab, "a")
    faults.set("a", "hang")
    code = "import neurojoint as nj; nj.connect(); nj.LFP.populate(reserve_jobs=True)"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            faults.hanging("a")
            assert nj.populate_tables("LFP").unfinished == 1
            assert [worker["pid"] for worker in workers()] == [process.pid]
        finally:
            faults.set("a", "")
    assert faults.begun() == ["a"] and len(nj.LFP()) == 1


def test_a_pool_begins_each_job_once_and_shares_the_cores(faults, monkeypatch):
    names = [f"s{number:02}" for number in range(24)]
    store_lfp_sessions(faults.lab, *names)
    for name in names[:3]:
        faults.set(name, "hang")
    process = faults.start("populate", "LFP", "--workers", 3, env={"NEUROJOINT_THREADS": "7"})
    assert len({faults.hanging(name) for name in names[:3]} - {process.pid}) == 3
    for name in names[:3]:
        faults.set(name, "")
    assert (process.communicate()[0], process.returncode) == ("LFP: 24 jobs done\n", 0)
    assert sorted(faults.begun()) == names
    assert {threads for *_, threads in faults.log()} == {"2/2"}


@pytest.mark.parametrize("server", ["mariadb"], indirect=True)
def test_a_job_that_kills_its_worker_ends_as_an_error_and_holds_up_no_other(faults, cli):
    store_lfp_sessions(faults.lab, "a", "b")
    faults.set("a", "die")
    result = faults.lab.run("populate", "LFP", "--supervise")
    assert result.status == 1 and f"died {jobs.MAX_CRASHES} times" in result.err, result
    assert faults.begun() == ["a", "b", *["a"] * (jobs.MAX_CRASHES - 1)]
    faults.set("a", "")
    assert cli("populate", "LFP").status == 1
    assert cli("populate", "LFP", "--retry").status == 0
    assert (len(nj.LFP()), len(Crash())) == (2, 0)


def test_a_job_that_always_breaks_the_connection_ends_as_an_error(faults):
    store_lfp_sessions(faults.lab, "a", "b")
    faults.set("a", "disconnect")
    report = nj.populate_tables("LFP")
    assert report.made == {"LFP": 1} and "connection was lost" in report.errors[0]["error"]


@pytest.mark.parametrize(
    ("server", "number", "options"),
    [
        ("mariadb", signal.SIGTERM, []),
        ("postgresql", signal.SIGINT, []),
        ("postgresql", signal.SIGTERM, ["--workers=2"]),
        ("mariadb", signal.SIGINT, ["--workers=2"]),
    ],
    indirect=["server"],
)
def test_a_signal_puts_the_job_back(faults, number, options):
    store_lfp_sessions(faults.lab, "a")
    files = faults.lab.batch_files()
    faults.set("a", "hang in transaction")
    process = faults.start("populate", "LFP", *options)
    worker = faults.hanging("a")
    os.killpg(process.pid, number)
    errors = process.communicate()[1]
    assert process.returncode == 128 + number and "Traceback" not in errors and is_gone(worker), errors
    assert [job["status"] for job in nj.LFP.jobs.to_dicts()] == ["pending"]
    assert (len(nj.LFP()), len(Crash()), faults.lab.batch_files()) == (0, 0, files)


@one_backend
def test_workers_end_with_a_killed_parent(faults):
    store_lfp_sessions(faults.lab, "a")
    faults.set("a", "hang")
    process = faults.start("populate", "LFP", "--workers", 2, "--watch")
    faults.hanging("a")
    children = [child.pid for child in psutil.Process(process.pid).children()]
    process.kill()
    wait_until(lambda: all(map(is_gone, children)), "the workers to end")
    assert len(children) == 2 and len(nj.LFP.jobs.pending) == 1


def test_a_watcher_takes_new_sessions_and_rides_out_a_restart(faults, server):
    process = faults.start("populate", "LFP", "--watch", env={"NEUROJOINT_URL": server.url()})
    (idle,) = wait_until(workers, "the watcher to be listed")
    assert idle["watching"] and idle["job"] is None

    faults.set("a", "hang")
    store_lfp_sessions(faults.lab, "a")
    assert faults.hanging("a") == idle["pid"]
    server.stop()
    server.start()
    # Its lock went with the connection, so another worker takes it for dead and tries the job.
    faults.set("b", "hang")
    store_lfp_sessions(faults.lab, "b")
    queue = jobs.JobQueue(faults.lab.connection, "LFP", Scope.of(["LFP"]))
    queue.recover(*queue.survey().abandoned)
    (nj.LFP.jobs & {"session": "a"}).delete_quick()
    queue.refresh()
    nj.LFP.jobs.ignore({"subject": "rat7", "session": "a", "params": "default"})
    assert len(Crash()) == 1

    # The old attempt stores nothing, leaves the job's row alone, and takes the crash back.
    faults.set("a", "")
    assert faults.hanging("b") == idle["pid"]
    assert (len(nj.LFP()), len(Crash()), len(nj.LFP.jobs.ignored)) == (0, 0, 1)

    nj.LFP.jobs.ignored.delete_quick()
    server.stop()
    faults.set("b", "")
    assert any("Waiting for the database" in line for line in process.stderr)
    server.start()
    wait_until(lambda: len(nj.LFP()) == 2, "both jobs")
    assert [worker["pid"] for worker in workers()] == [idle["pid"]]
    process.terminate()
    assert process.wait() == 0 and queue_status()["errors"] == []


@one_backend
def test_a_session_replaced_during_its_job_is_computed_afresh(faults):
    store_lfp_sessions(faults.lab, "a")
    faults.set("a", "hang")
    process = faults.start("populate", "LFP")
    faults.hanging("a")
    store_lfp_sessions(faults.lab, "a", replace=True, n_samples=200)
    faults.set("a", "")
    assert (process.communicate()[0], process.returncode) == ("LFP: 1 job done\n", 0)
    assert faults.begun() == ["a", "a"]
