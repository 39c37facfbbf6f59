"""Send a message to an address: as rvcast's own JSON, or through Apprise to a known service.

An address is a secret. No message, log line or exception from here holds any part of one.
"""

import logging
import os
import re
import time
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from typing import Any
from urllib.parse import urlsplit

import httpx

from rvcast.pipeline.common.digest import digest
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.common.quiet import silence

WEBHOOK_VARIABLE = "RVCAST_WEBHOOK_URL"

PACE_SECONDS = 1.0  # Slack takes one message a second.
_TIMEOUT_SECONDS, _LONGEST_WAIT_SECONDS, _TRIES_WHEN_LIMITED = 10, 60, 3
_UNSTATED_REST_SECONDS = 5.0
# Teams takes 1,000 characters through Apprise, PagerDuty 1,024 and Discord 2,000.
_MOST_CHARACTERS = 900
_BETWEEN_ADDRESSES = re.compile(r"\s*,?\s+(?=[a-z][a-z0-9+]*://)", re.IGNORECASE)
_DISCORD_WEBHOOK = re.compile(
    r"https://(?:\w+\.)?discord(?:app)?\.com/api(?:/v\d+)?/webhooks/(\d+/[\w-]+)/?(\?.*)?"
)
_TEAMS_HOST = re.compile(r".+\.(logic\.azure\.\w+|(power|apps)platform\.[\w.]+)")
# Chat services read these as mentions, links, code or emphasis. The look-alikes do nothing.
_LOOK_ALIKES = str.maketrans("<>[]@*~|`", "‹›［］＠∗∼∣'")

_Outcome = tuple[str | None, float | None]
"""Why a delivery failed, if it did, and the seconds of rest that the service asked for, if any."""


@dataclass(frozen=True)
class Message:
    """A message tells of the start of an incident, or of its end if `ended` is set."""

    workspace: str
    book: str | None
    kind: str
    message: str
    cure: str
    incident: str  # The same at the start and the end, so that PagerDuty can pair them.
    ended: bool = False
    warning: bool = False  # It needs attention soon, but should wake no one.

    @property
    def text(self) -> str:
        text = _encodable(f"{self._sender}: {self.message} {self.cure}")
        return text.rstrip() if self.ended else text

    @property
    def subject(self) -> str:
        kind = self.kind.replace("_", " ") + " resolved" * self.ended
        return " ".join(_encodable(f"{self._sender}: {kind}").split())

    @property
    def _sender(self) -> str:
        where = f"{self.workspace}, book {self.book}" if self.book else self.workspace
        return f"rvcast ({where})"


@dataclass(eq=False)
class Channel:
    """A channel is one address. Its `name` tells people which, without giving it away."""

    name: str
    address: str = field(repr=False)
    _free_at: float = 0.0  # On the monotonic clock.

    @property
    def key(self) -> str:
        """A digest that stands for the address in files."""
        return digest(self.address)

    def send(self, message: Message) -> str | None:
        """Deliver a message. Return why that failed, or None if the service took it.

        It waits for its turn, and for as long as the service has asked, unless that is very long.
        """
        deliver = _post if self.address.startswith(("http://", "https://")) else _notify
        cause: str | None = "it has asked for a rest"
        for _ in range(_TRIES_WHEN_LIMITED):
            if (rest := self._free_at - time.monotonic()) > _LONGEST_WAIT_SECONDS:
                break
            time.sleep(max(rest, 0))
            cause, asked = deliver(self.address, message)
            self._free_at = time.monotonic() + max(PACE_SECONDS, asked or 0)
            if asked is None:
                break
        return cause


def configured_channels() -> list[Channel]:
    """Parse the addresses in the environment. Raises ConfigError for one that cannot work."""
    listed = os.environ.get(WEBHOOK_VARIABLE, "").strip()
    addresses = list(dict.fromkeys(_BETWEEN_ADDRESSES.split(listed))) if listed else []
    channels = []
    for number, given in enumerate(addresses, 1):
        address = given
        if discord := _DISCORD_WEBHOOK.fullmatch(given):
            query = re.sub(r"(?<=[?&])thread_id=", "thread=", discord[2] or "")  # Apprise's name.
            address = f"discord://{discord[1]}/{query}"
        if (service := _service(address)) is None:
            raise ConfigError(
                f"Address {number} in {WEBHOOK_VARIABLE} is not one that rvcast can send to. Give "
                "a webhook's whole address, from https:// on, or an Apprise URL such as "
                "pagerduty://INTEGRATION_KEY@API_KEY. Put spaces between several."
            )
        channels.append(Channel(f"{service} (address {number})", address))
    return channels


def _service(address: str) -> str | None:
    """Name the service behind an address, or return None if the address is malformed."""
    if not address.startswith(("http://", "https://")):
        plugin = _plugin(address)
        return None if plugin is None else str(plugin.service_name)
    try:
        host = httpx.URL(address).host
    except (httpx.InvalidURL, ValueError):
        return None
    if _TEAMS_HOST.fullmatch(host):
        return "Teams"
    return "Slack" if host == "hooks.slack.com" else "Webhook" if host else None


def _post(address: str, message: Message) -> _Outcome:
    body: dict[str, object] = {
        # Slack reads <...> as a link or a mention, and a file's name may hold one.
        "text": message.text.replace("<", "‹").replace(">", "›"),
        "workspace": message.workspace,
        "book": message.book,
        "kind": f"{message.kind}_resolved" if message.ended else message.kind,
        "message": message.message,
        "cure": message.cure,
    }
    if _service(address) == "Teams":
        # Beside the usual keys, since a Logic App that reads those has the same kind of address.
        body |= _teams_card(_inert(message.text))
    body = {key: _encodable(v) if isinstance(v, str) else v for key, v in body.items()}
    logging.getLogger("httpx").setLevel(logging.WARNING)  # It logs each request's address.
    try:
        response = httpx.post(address, json=body, timeout=_TIMEOUT_SECONDS)
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        return type(error).__name__, None
    if response.is_success:
        return None, None
    return _refusal(response.status_code, response.headers.get("retry-after", ""))


def _refusal(status: int, retry_after: str = "") -> _Outcome:
    """Read a refusal. `Retry-After` holds either seconds or a date."""
    rest = _UNSTATED_REST_SECONDS if status == httpx.codes.TOO_MANY_REQUESTS else None
    if re.fullmatch(r"\d+(\.\d+)?", retry_after):
        rest = float(retry_after)
    elif until := parsedate_tz(retry_after):
        rest = mktime_tz(until) - time.time()
    return f"status {status}", rest


def _teams_card(text: str) -> dict[str, object]:
    """Wrap text in an Adaptive Card. A Teams workflow accepts any other body, and drops it."""
    block = {"type": "TextBlock", "text": text, "wrap": True}
    card = {"type": "AdaptiveCard", "version": "1.4", "body": [block]}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    return {"type": "message", "attachments": [attachment]}


def _notify(address: str, message: Message) -> _Outcome:
    import apprise

    text = _inert(message.text)
    if address.lower().startswith("pagerduty://"):
        action = "resolve" if message.ended else "trigger"
        address += f"{'&' if urlsplit(address).query else '?'}action={action}"
        address += f"&dedup={message.incident}"
        text = message.text[:_MOST_CHARACTERS]  # PagerDuty shows text as it is.
    sender = apprise.Apprise(plugin := _plugin(address))
    # A service with no place for a subject would only have it put in front of the text.
    subject = _inert(message.subject) if plugin.title_maxlen else ""
    severity = apprise.NotifyType.WARNING if message.warning else apprise.NotifyType.FAILURE
    kind = apprise.NotifyType.SUCCESS if message.ended else severity
    with sender.notify(text, subject, kind, body_format=apprise.NotifyFormat.TEXT) as result:
        if result:
            return None, None
        # Apprise's own words may hold a key, so only the status is taken from them.
        status = re.search(r"error=(\d{3})\b", " ".join(log.message for log in result.logs()))
    return _refusal(int(status[1])) if status else ("not delivered", None)


def _plugin(address: str) -> Any:
    """Return Apprise's sender for an address, or None if it has none."""
    import apprise

    silence("apprise", "urllib3")
    asset = apprise.AppriseAsset(app_id="rvcast", image_url_mask="", image_url_logo="")
    try:
        return apprise.Apprise.instantiate(address, asset=asset)
    except ValueError:
        return None


def _inert(text: str) -> str:
    """Shorten text for a chat service, and swap the characters that it would act on."""
    text = text.translate(_LOOK_ALIKES)
    return text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 1]}…"


def _encodable(text: str) -> str:
    """Spell out the bytes of a file's name that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()
