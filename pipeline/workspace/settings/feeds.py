"""The table `[feeds]`, which holds one table for each vendor. See docs/feeds.md."""

from collections.abc import Collection, Mapping
from datetime import timedelta

from pydantic import Field

from rvcast.pipeline.workspace.settings.values import Section

# Yahoo's prices lag by up to this on some exchanges, whatever `delay_minutes` says.
YAHOO_LONGEST_DELAY_MINUTES = 30
# IB goes on adding trades to a bar for a moment after its end.
_IB_LAST_TRADES_SECONDS = 5
_ADDRESS = r"^[\w.-]+:[1-9]\d{0,4}$"


class VendorSettings(Section):
    """What every vendor's table has: its instruments, and how late its bars come."""

    instruments: Mapping[str, object]
    delay_minutes: int = Field(default=0, ge=0, le=60)

    @property
    def closing_delay(self) -> timedelta:
        """A bar that no other follows counts as finished this long after its end."""
        return timedelta(minutes=self.delay_minutes)

    @property
    def reach(self) -> timedelta:
        """This much history is fetched, unless `rvcast fetch --since` asks for another span."""
        raise NotImplementedError


class YahooSettings(VendorSettings):
    """The table `[feeds.yahoo]` maps instruments to Yahoo's symbols."""

    instruments: dict[str, str]
    delay_minutes: int = Field(default=10, ge=0, le=60)

    @property
    def closing_delay(self) -> timedelta:
        return timedelta(minutes=max(self.delay_minutes, YAHOO_LONGEST_DELAY_MINUTES))

    @property
    def reach(self) -> timedelta:
        return timedelta(days=59, hours=23)


class IbContract(Section):
    """An entry of `[feeds.ib.instruments]` names one continuous future."""

    symbol: str
    exchange: str
    currency: str = ""
    multiplier: float | None = Field(default=None, gt=0)


class IbSettings(VendorSettings):
    """The table `[feeds.ib]` says where TWS listens and what to ask of it."""

    instruments: dict[str, IbContract]
    host: str = "127.0.0.1"
    port: int = Field(default=4001, ge=1, le=65_535)
    # Client 0 would take over the orders that are placed by hand in TWS.
    client_id: int = Field(default=17, ge=1)
    backfill_days: int = Field(default=120, ge=1, le=365)

    @property
    def closing_delay(self) -> timedelta:
        return timedelta(minutes=self.delay_minutes, seconds=_IB_LAST_TRADES_SECONDS)

    @property
    def reach(self) -> timedelta:
        return timedelta(days=self.backfill_days)


class DatabentoFuture(Section):
    """An entry of `[feeds.databento.instruments]` names a future by its dataset and its root."""

    dataset: str = Field(pattern=r"^\w+\.\w+$")
    symbol: str = Field(pattern=r"^\w+(\.[cnv]\.\d+)?$")

    @property
    def continuous(self) -> str:
        """A bare root stands for the contract that traded most on the day before."""
        return self.symbol if "." in self.symbol else f"{self.symbol}.v.0"


class DatabentoSettings(VendorSettings):
    """The table `[feeds.databento]` says what to ask for, and how many dollars it may cost."""

    instruments: dict[str, DatabentoFuture]
    max_cost: float = Field(default=0, ge=0, allow_inf_nan=False)
    backfill_days: int = Field(default=365, ge=1, le=36_500)
    history_gateway: str | None = Field(default=None, pattern=_ADDRESS)
    live_gateway: str | None = Field(default=None, pattern=_ADDRESS)

    @property
    def reach(self) -> timedelta:
        return timedelta(days=self.backfill_days)


class FeedSettings(Section):
    """The table `[feeds]` holds one table for each vendor in use."""

    yahoo: YahooSettings | None = None
    ib: IbSettings | None = None
    databento: DatabentoSettings | None = None

    @property
    def configured(self) -> dict[str, VendorSettings]:
        return {name: feed for name, feed in self if feed is not None}

    @property
    def vendors(self) -> dict[str, str]:
        """The name of the vendor of each instrument that has one."""
        return {one: name for name, feed in self.configured.items() for one in feed.instruments}

    @property
    def max_cost(self) -> float:
        """The dollars that may be spent on history."""
        return self.databento.max_cost if self.databento else 0

    def closing_delay(self, instruments: Collection[str]) -> timedelta:
        """Return the whole minutes after a close at which all these instruments' last bars count.

        The seconds that are rounded off are covered by the settle's own wait.
        """
        feeds = [f for f in self.configured.values() if f.instruments.keys() & instruments]
        longest = max((feed.closing_delay for feed in feeds), default=timedelta(0))
        return timedelta(minutes=longest // timedelta(minutes=1))
