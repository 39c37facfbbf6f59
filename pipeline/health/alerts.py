"""Tell each configured address when a problem starts and when it ends, once each."""

import logging
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.health.channels import WEBHOOK_VARIABLE, Channel, Message, configured_channels
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.state import read_state, write_state

if TYPE_CHECKING:
    from rvcast.pipeline.health.problem import Problem

__all__ = ["WEBHOOK_VARIABLE", "Alerter", "send_test"]

Incident = tuple[str | None, str]
"""An incident is one kind of problem in one book, or in the whole workspace."""

# While the store cannot be read, no one knows whether the other problems have ended.
_BLIND: Incident = (None, "store")
# An address that fails this often in one round is left until the next, since each try takes time.
_MOST_FAILURES = 3
_log = logging.getLogger("rvcast")


class Alerter:
    """Keep track of the incidents that each address has been told of, also across a restart."""

    def __init__(self, workspace: Workspace) -> None:
        self._channels = configured_channels()
        self._name, self._state_file = workspace.root.name, workspace.state / "alerts.json"
        # The sender sets this workspace's incidents apart from those of any other at PagerDuty.
        self._sender, self._told = _recall(read_state(self._state_file), self._channels)
        self._logged: set[Incident] = set()
        self._failing: set[Channel] = set()
        self._remembering = threading.Lock()

    def report(self, problems: "list[Problem]") -> None:
        """Log and send the changes, given all current problems. What fails is sent next time."""
        current = {(problem.book, problem.kind): problem for problem in problems}
        starts = {incident: self._start(problem) for incident, problem in current.items()}

        def ended(known: set[Incident]) -> list[Incident]:
            return [] if _BLIND in current else sorted(known - current.keys(), key=str)

        for book, kind in ended(self._logged):
            _log.info("Resolved: %s%s", kind, f" in {book}" if book else "")
            self._logged.remove((book, kind))
        for incident in [incident for incident in current if incident not in self._logged]:
            _log.warning("%s", starts[incident].text)
            self._logged.add(incident)

        def tell(channel: Channel) -> None:
            told = self._told[channel.key]
            news = [message for incident, message in starts.items() if incident not in told]
            self._send(channel, [*news, *map(self._end, ended(told))])

        # Side by side, so that a long queue for a chat does not hold up a page.
        with ThreadPoolExecutor() as senders:
            list(senders.map(tell, self._channels))

    def _send(self, channel: Channel, messages: list[Message]) -> None:
        told, causes = self._told[channel.key], []
        for message in messages:
            if (cause := channel.send(message)) is None:
                with self._remembering:
                    told ^= {(message.book, message.kind)}
                    self._remember()
            else:
                causes.append(cause)
                if len(causes) == _MOST_FAILURES:
                    break
        if causes and channel not in self._failing:
            _log.warning(
                "An alert to %s failed (%s). Check %s. Trying again.",
                *(channel.name, causes[0], WEBHOOK_VARIABLE),
            )
            self._failing.add(channel)
        elif messages and not causes and channel in self._failing:
            _log.info("Alerts reach %s again", channel.name)
            self._failing.remove(channel)

    def _start(self, problem: "Problem") -> Message:
        book, kind = problem.book, problem.kind
        told = problem.message, problem.cure, self._id(book, kind)
        return Message(self._name, book, kind, *told, warning=problem.warning)

    def _end(self, incident: Incident) -> Message:
        book, kind = incident
        words = f"Resolved: {kind.replace('_', ' ')}."
        return Message(self._name, book, kind, words, "", self._id(book, kind), ended=True)

    def _id(self, book: str | None, kind: str) -> str:
        return f"rvcast-{digest(self._sender, book, kind)}"

    def _remember(self) -> None:
        told = {key: list(incidents) for key, incidents in self._told.items()}
        with suppress(StoreError):  # A full disk is just when an alert must go out.
            write_state(self._state_file, {"sender": self._sender, "told": told})


def send_test(workspace_name: str, channel: Channel) -> str | None:
    """Start a test incident and end it, so that none stays open. Return why that failed, if so."""
    incident = f"rvcast-test-{secrets.token_hex(8)}"
    start = Message(workspace_name, None, "test", "This is a test.", "Nothing is wrong.", incident)
    end = replace(start, message="Resolved: test.", cure="", ended=True)
    return channel.send(start) or channel.send(end)


def _recall(state: object, channels: list[Channel]) -> tuple[str, dict[str, set[Incident]]]:
    """Read the sender, and each address's open incidents, from the state file, if any."""
    if isinstance(state, list):  # Version 1.0 had one address, and kept only its incidents.
        state = {"told": {channel.key: state for channel in channels[:1]}}
    sender, told = secrets.token_hex(8), {channel.key: set[Incident]() for channel in channels}
    if isinstance(state, dict):
        sender = str(state.get("sender", sender))
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            told = {key: {(b, str(k)) for b, k in state["told"].get(key, [])} for key in told}
    return sender, told
