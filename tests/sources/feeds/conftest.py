import logging
import shutil
import socket

import pytest

from rvcast.pipeline.market import clock
from rvcast.pipeline.serving import waiting
from rvcast.pipeline.sources.feeds import ib
from tests.sources.feeds.market import BOOK, NOON
from tests.support import empty_workspace, query


@pytest.fixture(scope="session")
def _empty(tmp_path_factory):
    workspace = empty_workspace(tmp_path_factory.mktemp("empty"), BOOK)
    query(workspace, "SELECT 1")
    return workspace.root


@pytest.fixture(autouse=True)
def _empty_store(_empty, tmp_path):
    """Copy an empty store into `tmp_path`, which is much quicker than making one."""
    shutil.copytree(_empty, tmp_path, dirs_exist_ok=True)


@pytest.fixture(autouse=True)
def _just_after_noon(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: NOON.replace(second=1))
    monkeypatch.setattr(waiting, "FIRST_PAUSE", 0.05)
    monkeypatch.setattr(ib, "PAUSE_SECONDS", 0)


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    """Stop a client that has fallen back on its default address, before it looks that up."""
    look_up = socket.getaddrinfo

    def guarded(host, *rest, **options):
        assert host == "127.0.0.1"
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture(autouse=True)
def _no_library_is_heard():
    """Whatever reaches the root logger would be printed by `rvcast serve`."""
    heard, listener = [], logging.Handler(logging.WARNING)
    listener.emit = heard.append
    logging.getLogger().addHandler(listener)
    yield
    logging.getLogger().removeHandler(listener)
    assert [record for record in heard if not record.name.startswith("rvcast")] == []
