"""A stand-in for Yahoo on loopback, with simulated prices."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import numpy as np

from tests.sources.feeds.market import NOON, STEP

HANG_UP = (None, "")


def refusal(status, text):
    return status, {"chart": {"result": None, "error": {"code": "Error", "description": text}}}


class Yahoo(ThreadingHTTPServer):
    """It has `count` bars of each symbol, of which the newest starts at `last`.

    `faults` holds, by symbol and interval, a status and body to give for each of the next requests
    for a chart. `outage` is given for every request. `asked` lists the requests for bars.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.last, self.count, self.faults, self.outage, self.asked = NOON, 20, {}, None, []
        self.delays = {}  # The minutes that it states, by symbol.

    def answer(self, path, query):
        symbol, interval = unquote(path.rpartition("/")[2]), query.get("interval")
        if interval == "5m":
            self.asked.append(query)
        if self.outage:
            return self.outage
        if "/chart/" not in path:
            delay = self.delays.get(query.get("symbols"))
            quotes = [] if delay is None else [{"exchangeDataDelayedBy": delay}]
            return 200, {"quoteResponse": {"result": quotes}} if symbol == "quote" else "crumb"
        if self.faults.get((symbol, interval)):
            return self.faults[symbol, interval].pop(0)
        if not symbol.endswith("=F"):
            return refusal(404, "No data found, symbol may be delisted")
        return 200, self._chart(symbol)

    def _chart(self, symbol):
        times = [int((self.last - n * STEP).timestamp()) for n in range(self.count)][::-1]
        steps = np.random.default_rng(ord(symbol[0])).normal(0, 2, self.count)
        prices = (5000 + steps.cumsum()).round(2).tolist()
        quote = dict.fromkeys(("open", "high", "low", "close"), prices)
        start = min(times, default=0)
        day = {"timezone": "UTC", "start": start, "end": start + 86_400, "gmtoffset": 0}
        meta = {
            "symbol": symbol,
            "currency": "USD",
            "instrumentType": "FUTURE",
            "exchangeTimezoneName": "America/New_York",
            "validRanges": ["1d", "5d"],
            "priceHint": 2,
            "tradingPeriods": [[day]],
        }
        result = {"meta": meta, "indicators": {"quote": [{}]}}
        if times:
            quote["volume"] = [9] * self.count
            result |= {"timestamp": times, "indicators": {"quote": [quote]}}
        return {"chart": {"result": [result], "error": None}}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        status, body = self.server.answer(url.path, dict(parse_qsl(url.query)))
        if status is not None:
            content = (body if isinstance(body, str) else json.dumps(body)).encode()
            self.send_response(status)
            self.send_header("content-length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def yahoo_server(monkeypatch):
    """Start the stand-in, and turn every request of yfinance's HTTP client to it."""
    from yfinance import base, cache
    from yfinance._http import requests

    # As in a new process: yfinance has not yet looked up any time zone.
    monkeypatch.setattr(cache._TzCacheManager, "_tz_cache", None)
    monkeypatch.setattr(base, "_tz_info_fetch_ctr", 0)
    send = requests.Session.request
    with Yahoo() as server:

        def turned(session, method, url, **options):
            url = f"http://127.0.0.1:{server.server_port}/{url.partition('://')[2]}"
            return send(session, method, url, **options)

        monkeypatch.setattr(requests.Session, "request", turned)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
