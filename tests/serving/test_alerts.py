"""Alerts, through the real HTTP clients and Apprise. Every request is turned to loopback."""

import email.policy
import io
import json
import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import httpx
import pytest
import requests
import typer
from typer.testing import CliRunner

from rvcast.cli.alerts import alerts
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.health import channels
from rvcast.pipeline.health.alerts import WEBHOOK_VARIABLE, Alerter
from rvcast.pipeline.health.problem import Problem
from rvcast.pipeline.workspace.state import write_state
from tests.support import empty_workspace
from tests.webhook import webhook

STALE = Problem("eu", "stale_feed", "No fresh price.", "Check the feed.")
DISK = Problem(None, "low_disk", "The disk is full.", "Free some space.")
WEBHOOK = "https://alerts.test/s3cret"
SLACK = "https://hooks.slack.com/services/T0/B0/s3cret"
TEAMS = (
    "https://default1.environment.api.powerplatform.com:443/powerautomate/automations/direct/"
    "workflows/ab12/triggers/manual/paths/invoke?api-version=1&sv=1.0&sig=s3cret"
)
DISCORD = "https://discord.com/api/webhooks/123456/s3cret"
PAGERDUTY = "pagerduty://s3cret1@s3cret2"
SERVICES = {
    "slack": (SLACK, "/hooks.slack.com/services/T0/B0/s3cret"),
    "slack by apprise": ("slack://T0/B0/s3cret", "/hooks.slack.com/services/T0/B0/s3cret"),
    "teams": (TEAMS, "/default1.environment.api.powerplatform.com/powerautomate/"),
    "teams by apprise": ("workflows://a.logic.azure.com/ab12/s3cret", "/a.logic.azure.com/workf"),
    "discord": (DISCORD, "/discord.com/api/webhooks/123456/s3cret"),
    "discord's beta": (DISCORD.replace("//", "//ptb."), "/discord.com/api/webhooks/123456/"),
    "pagerduty": (PAGERDUTY, "/events.pagerduty.com/v2/enqueue"),
}


@pytest.fixture(autouse=True)
def hook(monkeypatch):
    """Stand in for every service. The host that a request was meant for starts its path."""
    with webhook() as server:

        def turned(url):
            url = httpx.URL(url)
            return f"http://127.0.0.1:{server.server_port}/{url.host}{url.raw_path.decode()}"

        def by_httpx(_, request, handle=httpx.HTTPTransport.handle_request):
            request.url = httpx.URL(turned(request.url))
            with httpx.HTTPTransport() as direct:
                response = handle(direct, request)
                status, headers = response.status_code, response.headers
                return httpx.Response(status, headers=headers, content=response.read())

        def by_requests(self, request, send=requests.adapters.HTTPAdapter.send, **options):
            request.url = turned(request.url)
            return send(self, request, **options | {"proxies": {}})

        monkeypatch.setattr(httpx.HTTPTransport, "handle_request", by_httpx)
        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", by_requests)
        monkeypatch.setenv(WEBHOOK_VARIABLE, WEBHOOK)
        monkeypatch.setattr(channels, "PACE_SECONDS", 0)
        yield server


@pytest.fixture
def desk(tmp_path):
    return empty_workspace(tmp_path / "desk")


@pytest.fixture
def log(caplog, monkeypatch):
    """What would be printed: the lines that reach the root logger, after their loggers' names."""
    monkeypatch.setattr(logging.getLogger("rvcast"), "propagate", True)
    caplog.set_level(logging.INFO)
    handler = logging.StreamHandler(io.StringIO())
    handler.setFormatter(logging.Formatter("%(name)s %(message)s"))
    logging.getLogger().addHandler(handler)
    yield handler.stream
    logging.getLogger().removeHandler(handler)


def kinds(hook):
    return [post["kind"] for post in hook.posts]


def shown(post):
    """The text that the service would show, from the place where it looks for it."""
    if "routing_key" in post:
        return post["payload"]["summary"]
    if "content" in post:
        return post["content"].splitlines()[-1]  # The subject is above it.
    if post.get("type") == "message":
        [attachment] = post["attachments"]
        assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
        assert attachment["content"]["type"] == "AdaptiveCard"
        return attachment["content"]["body"][-1]["text"].replace("\\", "")
    return post.get("text") or post["attachments"][0]["text"]


@pytest.mark.parametrize("address", [WEBHOOK, SLACK])
def test_the_json_is_as_released_and_an_end_has_the_same_keys(hook, desk, monkeypatch, address):
    monkeypatch.setenv(WEBHOOK_VARIABLE, address)
    alerter = Alerter(desk)
    alerter.report([Problem("eu", "stale_feed", "No <price>.", "Check *.csv.")])
    alerter.report([])
    assert hook.posts == [
        {
            "text": "rvcast (desk, book eu): No ‹price›. Check *.csv.",
            "workspace": "desk",
            "book": "eu",
            "kind": "stale_feed",
            "message": "No <price>.",
            "cure": "Check *.csv.",
        },
        {
            "text": "rvcast (desk, book eu): Resolved: stale feed.",
            "workspace": "desk",
            "book": "eu",
            "kind": "stale_feed_resolved",
            "message": "Resolved: stale feed.",
            "cure": "",
        },
    ]


def test_an_incident_is_posted_once_even_across_a_restart_and_again_if_it_returns(hook, desk):
    alerter = Alerter(desk)
    alerter.report([STALE])
    alerter.report([Problem("eu", "stale_feed", "Still no price.", "")])
    Alerter(desk).report([STALE])
    assert kinds(hook) == ["stale_feed"]
    (restarted := Alerter(desk)).report([])
    restarted.report([])
    restarted.report([STALE])
    assert kinds(hook) == ["stale_feed", "stale_feed_resolved", "stale_feed"]


def test_an_incident_that_the_release_posted_is_ended_and_not_repeated(hook, desk):
    write_state(desk.state / "alerts.json", [["eu", "stale_feed"], [None, "low_disk"]])
    Alerter(desk).report([STALE])
    assert kinds(hook) == ["low_disk_resolved"]


@pytest.mark.parametrize("note", [3, [1], {"told": []}, {"sender": "a"}])
def test_a_damaged_note_is_as_good_as_none(hook, desk, note):
    write_state(desk.state / "alerts.json", note)
    Alerter(desk).report([STALE])
    assert kinds(hook) == ["stale_feed"]


def test_nothing_is_called_resolved_while_the_store_cannot_be_read(hook, desk):
    alerter = Alerter(desk)
    for problems in ([STALE], [Problem(None, "store", "Cannot read.", "")], [STALE]):
        alerter.report(problems)
    assert kinds(hook) == ["stale_feed", "store", "store_resolved"]


@pytest.mark.parametrize("service", SERVICES)
def test_each_service_gets_its_own_body_and_a_failure_is_retried_in_secret(
    hook, desk, monkeypatch, log, capfd, service
):
    address, path = SERVICES[service]
    monkeypatch.setenv(WEBHOOK_VARIABLE, address)
    alerter, hook.status = Alerter(desk), 500
    alerter.report([STALE])
    alerter.report([STALE])
    hook.status = 200
    alerter.report([STALE])
    alerter.report([STALE])
    assert len(hook.posts) == 3
    assert hook.paths[-1].startswith(path)
    assert shown(hook.posts[-1]) == "rvcast (desk, book eu): No fresh price. Check the feed."
    alerter.report([])
    assert "resolve" in json.dumps(hook.posts[3]).lower()
    assert log.getvalue().count("status 500") == 1
    assert {line.split()[0] for line in log.getvalue().splitlines()} == {"rvcast"}
    assert capfd.readouterr().err == ""
    assert "s3cret" not in log.getvalue() + (desk.state / "alerts.json").read_text()


@pytest.mark.parametrize("service", ["slack by apprise", "teams", "teams by apprise", "discord"])
def test_a_files_name_cannot_mention_link_or_overflow(hook, desk, monkeypatch, service):
    monkeypatch.setenv(WEBHOOK_VARIABLE, SERVICES[service][0])
    name = "@everyone <!channel> <at>Desk</at> [a](b) ||x|| \udcff" + "y" * 5000
    Alerter(desk).report([Problem(None, "rejected_file", name, "")])
    [text] = map(shown, hook.posts)
    assert "everyone" in text
    assert not set(text) & set("@<>[]|")
    assert len(text) <= 1000


def test_pagerduty_closes_the_incident_that_it_opened(hook, desk, tmp_path, monkeypatch):
    monkeypatch.setenv(WEBHOOK_VARIABLE, f"{PAGERDUTY}?region=eu")
    Alerter(desk).report([STALE, DISK])
    Alerter(empty_workspace(tmp_path / "elsewhere" / "desk")).report([STALE])
    Alerter(desk).report([DISK])
    assert [post["event_action"] for post in hook.posts] == [*["trigger"] * 3, "resolve"]
    *opened, closed = [post["dedup_key"] for post in hook.posts]
    assert len(set(opened)) == 3
    assert closed == opened[0]
    assert hook.posts[0]["routing_key"] == "s3cret1"
    assert hook.paths[0] == "/events.eu.pagerduty.com/v2/enqueue"


def test_a_warning_is_not_critical_at_pagerduty(hook, desk, monkeypatch):
    monkeypatch.setenv(WEBHOOK_VARIABLE, PAGERDUTY)
    Alerter(desk).report([STALE, Problem("eu", "calendar_ending", "Soon.", "", warning=True)])
    assert [post["payload"]["severity"] for post in hook.posts] == ["critical", "warning"]


def test_each_of_several_addresses_is_told_once(hook, desk, monkeypatch):
    Alerter(desk).report([STALE])
    monkeypatch.setenv(WEBHOOK_VARIABLE, f"{DISCORD}, {WEBHOOK}\n{PAGERDUTY}")
    Alerter(desk).report([STALE])
    hosts = sorted(path.split("/")[1] for path in hook.paths)
    assert hosts == ["alerts.test", "discord.com", "events.pagerduty.com"]


def test_an_address_that_is_down_is_not_tried_for_every_book(hook, desk):
    problems = [Problem(f"b{n}", "stale_feed", "", "") for n in range(10)]
    alerter, hook.status = Alerter(desk), 503
    alerter.report(problems)
    assert len(hook.posts) == 3
    hook.status = 200
    alerter.report(problems)
    assert [post["book"] for post in hook.posts[3:]] == [problem.book for problem in problems]


def test_an_outage_of_many_books_is_paced_waits_as_it_is_asked_and_loses_none(
    hook, desk, monkeypatch
):
    monkeypatch.setattr(channels, "PACE_SECONDS", 0.05)
    hook.limits = ["0.3", "Wed, 21 Oct 2015 07:28:00 GMT"]
    Alerter(desk).report([Problem(f"b{n}", "stale_feed", "", "") for n in range(4)])
    assert [post["book"] for post in hook.posts] == ["b0", "b0", "b0", "b1", "b2", "b3"]
    pauses = [later - earlier for earlier, later in pairwise(hook.times)]
    assert pauses[0] >= 0.3
    assert min(pauses) >= 0.05


def test_a_long_rest_holds_up_nothing_and_is_kept(hook, desk):
    alerter, hook.limits = Alerter(desk), ["3600"]
    alerter.report([STALE, DISK])
    alerter.report([STALE, DISK])
    assert len(hook.posts) == 1


def test_discords_thread_is_kept(hook, desk, monkeypatch):
    monkeypatch.setenv(WEBHOOK_VARIABLE, f"{DISCORD}?thread_id=987")
    Alerter(desk).report([STALE])
    assert "thread_id=987" in hook.paths[0]


def test_mail_has_a_subject(desk, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:

        def receive():
            """Speak just enough SMTP to take one message."""
            server.settimeout(60)
            with server.accept()[0] as connection, connection.makefile("rb") as lines:
                connection.sendall(b"220 ready\r\n")
                while next(lines).strip().upper() != b"DATA":
                    connection.sendall(b"250 ok\r\n")
                connection.sendall(b"354 go on\r\n")
                text = b"".join(iter(lines.readline, b".\r\n"))
                connection.sendall(b"250 ok\r\n221 bye\r\n")
                lines.readline()
            return email.message_from_bytes(text, policy=email.policy.default)

        received, port = pool.submit(receive), server.getsockname()[1]
        address = f"mailto://127.0.0.1:{port}?from=a@desk.test&to=b@desk.test&mode=insecure"
        monkeypatch.setenv(WEBHOOK_VARIABLE, address)
        Alerter(desk).report([STALE])
    assert received.result()["subject"] == "rvcast (desk, book eu): stale feed"


@pytest.mark.parametrize(
    "address", ["s3cret", "https://", "https://a:s3cret/", "nosuch://s3cret", "pagerduty://s3cret"]
)
def test_an_address_that_is_none_is_refused_without_being_shown(monkeypatch, desk, log, address):
    monkeypatch.setenv(WEBHOOK_VARIABLE, address)
    with pytest.raises(ConfigError, match=f"Address 1 in {WEBHOOK_VARIABLE}") as refusal:
        Alerter(desk)
    assert "s3cret" not in str(refusal.value) + log.getvalue()


def command(*arguments):
    app = typer.Typer()
    app.command()(alerts)
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_the_command_sends_a_test_and_leaves_no_incident_open(hook, desk, monkeypatch):
    monkeypatch.setenv(WEBHOOK_VARIABLE, f"{TEAMS} {PAGERDUTY}")
    assert command().output.startswith("Teams (address 1)\nPager Duty (address 2)\n")
    assert hook.posts == []
    ran = command("--test", "-w", desk.root)
    assert (ran.exit_code, ran.output.count(": sent")) == (0, 2)
    assert "This is a test" in shown(hook.posts[0])
    assert [post["event_action"] for post in hook.posts[2:]] == ["trigger", "resolve"]
    assert hook.posts[2]["dedup_key"] == hook.posts[3]["dedup_key"]


def test_the_command_fails_if_a_test_does_not_arrive(hook, desk, monkeypatch):
    hook.status = 404
    ran = command("--test", "-w", desk.root)
    assert ran.output == "Webhook (address 1): FAILED (status 404)\n"
    assert "did not reach 1 of 1" in str(ran.exception)
    monkeypatch.delenv(WEBHOOK_VARIABLE)
    assert "Alerts go nowhere" in str(command("--test").exception)
