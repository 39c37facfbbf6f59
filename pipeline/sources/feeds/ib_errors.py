"""Say what the error codes of Interactive Brokers mean for a request, in IB's words and ours."""

from rvcast.pipeline.sources.feeds.base import FeedError, one_line

# A remark of the history service on a request, which may or may not be answered after it.
QUERY_NOTICE = 165
# The bars will come, but without the newest, for which the account has no subscription.
NEWEST_WITHHELD = 2188
# The link from TWS to IB's servers, or to their history service, is up again.
OUTAGE_ENDS = {1101, 1102, 2106}

_NO_SUCH_CONTRACT = 200
_DATA_IS_DELAYED = 10167
_WARNINGS = range(2100, 2200)
_BROKEN_LINK_WARNINGS = {2103, 2105, 2110}
# TWS is busy, or has lost its link to IB's servers.
_PASSING_CODES = {100, QUERY_NOTICE, 322, 366, 504, 1100, *_BROKEN_LINK_WARNINGS}
_PASSING_WORDS = ("query cancelled", "not connected", "different ip address", "server disconnect")
_SECONDS_OF_REST_WHEN_PACED = 60


def is_harmless(code: int, text: str) -> bool:
    """Tell whether a message is only for information, so that the answer will still come."""
    if code == QUERY_NOTICE:
        return "was successful" in text.lower()
    return code == _DATA_IS_DELAYED or (code in _WARNINGS and code not in _BROKEN_LINK_WARNINGS)


def means_nothing_found(code: int, text: str) -> bool:
    """Tell whether an error is IB's way of giving an empty answer."""
    words = text.lower()
    no_contract = code == _NO_SUCH_CONTRACT and "no security definition" in words
    return no_contract or "returned no data" in words


def quote(code: int, text: str) -> str:
    return f"IB error {code}: {one_line(text)}"


def refusal(subject: str, code: int, text: str) -> FeedError:
    """Pass on an error. Only its text tells pacing, permissions and outages apart in error 162."""
    message, words = f"IB error {code} for {subject}: {one_line(text)}.", text.lower()
    if "pacing" in words:
        cure = "Fetch fewer instruments, or less often."
        return FeedError(f"{message} {cure}", _SECONDS_OF_REST_WHEN_PACED)
    if code in _PASSING_CODES or any(passing in words for passing in _PASSING_WORDS):
        return FeedError(f"{message} Check the connection of TWS or IB Gateway.", retry_after=0)
    return FeedError(f"{message} Check [feeds.ib], and the account's market data subscriptions.")


def timed_out(subject: str, seconds: float, outage: tuple[int, str] | None) -> FeedError:
    """Report a request that got no answer, with the outage that TWS last announced, if any."""
    notice = f" Its last notice was {quote(*outage)}." if outage else ""
    return FeedError(
        f"IB sent nothing for {subject} in {seconds:g} seconds.{notice} Check the connection of "
        "TWS or IB Gateway.",
        retry_after=0,
    )


def connection_cause(error: BaseException) -> str:
    """Say in a few words why a connection could not be opened."""
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, TimeoutError):
        return "no greeting in time"
    if isinstance(error, OSError):
        return error.strerror or type(error).__name__
    return "it closed the connection"
