import os
import time

import numpy as np
import pytest
from distributed import Client, get_worker
from distributed.comm.core import CommClosedError
from hypothesis import given
from hypothesis import strategies as st

import roadfield
from cluster import dispatch
from cluster.dispatch import batch_size
from cluster.progress import Progress
from cluster.runner import Runner
from tests.cluster.clusters import IN_THREADS


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, set_as_default=False, **IN_THREADS) as client:
        yield client


def test_quick_items_share_tasks_and_few_are_in_flight(client):
    submitted = []
    runner = Runner(client)
    outcomes = {}
    for item, outcome in runner.map("add", pow, 2, range(2000), lambda item: submitted.append(item) or ()):
        outcomes[item] = outcome
        assert len(submitted) - len(outcomes) < 2 * 6 * 32
    assert outcomes == {item: 2**item for item in range(2000)}
    assert runner.work["add"].items == 2000
    assert 2000 / 32 <= runner.work["add"].tasks < 100


@given(waiting=st.integers(1, 10**5), threads=st.integers(1, 5000), seconds=st.floats(0, 100))
def test_a_task_never_takes_the_work_that_another_thread_needs(waiting, threads, seconds):
    size = batch_size(waiting, threads, seconds)
    assert 1 <= size <= max(1, waiting // threads)
    assert size == 1 or size * seconds <= max(2, threads / 200)


def test_a_few_long_items_go_to_all_workers_at_once(client):
    def where(shared, item):
        time.sleep(0.1)
        return get_worker().address

    assert len({address for _, address in Runner(client).map("where", where, None, [0, 1])}) == 2


def test_a_large_shared_value_reaches_every_task(client):
    table = np.arange(100_000)
    assert dict(Runner(client).map("look", np.take, table, [5, 99_999])) == {5: 5, 99_999: 99_999}


def test_an_error_in_a_task_is_raised_as_it_is_and_the_rest_is_withdrawn(client):
    with pytest.raises(FileNotFoundError, match="no-such-file"):
        list(Runner(client).map("open", lambda folder, name: os.stat(name), None, ["no-such-file"] * 50))
    assert dict(Runner(client).map("add", pow, 2, [3])) == {3: 8}


def test_a_fetch_that_breaks_before_the_client_notices_is_a_lost_scheduler(client, monkeypatch):
    async def broken(*arguments, **options):
        raise CommClosedError("Stream is closed")

    monkeypatch.setattr(client, "_gather", broken)
    with pytest.raises(ConnectionError, match="connection to the scheduler was lost"):
        list(Runner(client).map("add", pow, 2, [3]))


def test_a_worker_that_joins_later_with_another_version_is_refused(client, monkeypatch):
    def version():
        try:
            return get_worker() and "0.0.0"
        except ValueError:
            return "0.2.0"

    monkeypatch.setattr(dispatch, "_own_version", version)
    with pytest.raises(roadfield.InputError, match=r"has Roadfield 0\.0\.0, but this is 0\.2\.0"):
        list(Runner(client).map("add", pow, 2, [3]))


def test_several_calls_can_show_as_one_stage():
    seen = []
    list(
        Runner(None, [seen.append]).map("a", pow, 2, [1, 2], shown_as=lambda each: Progress("fit", 10 + each.done, 50))
    )
    assert seen == [Progress("fit", done, 50) for done in (10, 11, 12)]
