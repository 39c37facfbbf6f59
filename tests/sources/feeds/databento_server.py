"""Stand-ins for Databento's two gateways on loopback, with simulated prices."""

import base64
import hashlib
import ipaddress
import json
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import databento_dbn as dbn
import numpy as np
import zstandard
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rvcast.pipeline.market import clock

KEY = "db-SimulatedKeyForLoopbackOnly00"
DOLLARS_A_BAR = 1e-4
MINUTE, DAY = 60 * 10**9, timedelta(days=1)
# The id of each root's earlier contract, and the names of it and of the later one.
CONTRACTS = {
    "ES": (10, "ESH5", "ESM5"),
    "NQ": (20, "NQH5", "NQM5"),
    "FDAX": (30, "FDAX SI 20250321 CS", "FDAX SI 20250620 CS"),
    "Z": (40, "Z   FMH0025!", "Z   FMM0025!"),
}
ON_MARKET, OFF_MARKET = 101, 103
CUT, CUT_QUIETLY = "cut", "cut, with no length declared"


def nanoseconds(at):
    return 1000 * clock.micros(at)


class SimulatedBars:
    """One-minute bars, around the clock, for the `days` before `now` and a day after it.

    Each root rolls ten days before `now` to a contract that is dearer by 2%. Every hour has a block
    trade at half the price. No bar starts at the times in `quiet`.
    """

    def __init__(self, now, days):
        today = now.replace(hour=0, minute=0, second=0, microsecond=0)
        self.first, self.roll, self.quiet = today - days * DAY, today - 10 * DAY, []
        self._starts = nanoseconds(self.first) + MINUTE * np.arange(1440 * (days + 2))

    def records(self, root, start, end):
        number = CONTRACTS[root][0]
        rng, later = np.random.default_rng(number), self._starts >= nanoseconds(self.roll)
        path = 5000 * np.exp(rng.normal(0, 3e-4, len(later) + 1).cumsum())
        opens, closes = (np.round(p * (1 + 0.02 * later), 2) * 1e9 for p in (path[:-1], path[1:]))
        rows = np.zeros(len(later), dbn.OHLCVMsg._dtypes)
        rows["length"], rows["rtype"], rows["publisher_id"] = rows.itemsize // 4, 33, ON_MARKET
        rows["instrument_id"], rows["ts_event"] = number + later, self._starts
        rows["open"], rows["close"] = opens, closes
        rows["high"], rows["low"] = np.maximum(opens, closes), np.minimum(opens, closes)
        rows["volume"] = rng.integers(1, 200, len(rows))
        wanted = (start <= self._starts) & (self._starts + MINUTE <= end)
        rows = rows[wanted & ~np.isin(self._starts, [nanoseconds(at) for at in self.quiet])]
        blocks = rows[rows["ts_event"] % (60 * MINUTE) == 0]
        blocks["publisher_id"] = OFF_MARKET
        for price in ("open", "high", "low", "close"):
            blocks[price] //= 2
        rows = np.concatenate([rows, blocks])
        return rows[np.argsort(rows["ts_event"], kind="stable")]


def _metadata(dataset, start, schema, **more):
    stypes = dbn.SType.CONTINUOUS, dbn.SType.INSTRUMENT_ID
    return dbn.Metadata(dataset, start, *stypes, schema, **more).encode()


class HistoryGateway(ThreadingHTTPServer):
    """Its history ends eight hours ago. `charged` is the dollars of all that it has sent.

    `faults` holds, by method, what to do at each of the next requests: None, a cut, or a status
    with its words and headers. `asked` lists each request's method and arguments.
    """

    def __init__(self, market, certificate):
        super().__init__(("127.0.0.1", 0), _HistoryRequest)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.market, self.faults, self.asked, self.charged = market, {}, [], 0.0

    def bought(self):
        return [query for method, query in self.asked if method == "timeseries.get_range"]

    def answer(self, method, query):
        last = clock.now() - timedelta(hours=8)
        if method == "metadata.get_dataset_range":
            edges = {"start": self.market.first, "end": last}
            return 200, {edge: f"{at:%FT%T}.000000000Z" for edge, at in edges.items()}
        if method == "symbology.resolve":
            names = {n + i: name for n, *two in CONTRACTS.values() for i, name in enumerate(two)}
            span = {"d0": query["start_date"], "d1": query["end_date"]}
            ids = query["symbols"].split(",")
            return 200, {"result": {id_: [span | {"s": names[int(id_)]}] for id_ in ids}}
        start, end = (datetime.fromisoformat(query[edge]) for edge in ("start", "end"))
        root, _, rule = query["symbols"].partition(".")
        if not self.market.first <= start < end <= last:
            return 422, _refusal("dataset_unavailable_range", "Part of the range is not available.")
        if (root not in CONTRACTS) or (rule, query["schema"]) != ("v.0", "ohlcv-1m"):
            return 422, _refusal("symbology_invalid_request", "No symbol could be resolved.")
        records = self.market.records(root, nanoseconds(start), nanoseconds(end))
        if method == "metadata.get_cost":
            return 200, len(records) * DOLLARS_A_BAR
        self.charged += len(records) * DOLLARS_A_BAR
        head = _metadata(query["dataset"], nanoseconds(start), dbn.Schema.OHLCV_1M)
        return 200, zstandard.compress(head + records.tobytes(), 1)


def _refusal(case, message):
    return {"detail": {"case": case, "message": message, "docs": None}}


class _HistoryRequest(BaseHTTPRequestHandler):
    def do_GET(self):
        url, headers = urlsplit(self.path), {}
        form = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        method, query = url.path.rpartition("/")[2], dict(parse_qsl(form or url.query))
        self.server.asked.append((method, query))
        fault = (self.server.faults.get(method) or [None]).pop(0)
        key = base64.b64decode(self.headers["authorization"].split()[1]).decode().rstrip(":")
        if key != KEY:
            fault = 401, f"Authentication failed for {key}", {}
        if isinstance(fault, tuple):
            status, words, headers = fault
            body = {"detail": words}
        else:
            status, body = self.server.answer(method, query)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        length = {} if fault == CUT_QUIETLY else {"content-length": str(len(body))}
        for name, value in (headers | length).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: 3 * len(body) // 4] if fault in (CUT, CUT_QUIETLY) else body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class LiveGateway(socketserver.ThreadingTCPServer):
    """It replays up to the last whole minute of `now()`, and marks each minute's end.

    `faults` holds what to do at each of the next connections: None, CUT, "silence", or the words
    with which to refuse the key. A mark is stamped `mark_lag` after its minute's start.
    """

    daemon_threads = True

    def __init__(self, market):
        super().__init__(("127.0.0.1", 0), _Subscription)
        self.market, self.faults, self.asked, self.mark_lag = market, [], [], 0
        self.now = lambda: clock.now()


class _Subscription(socketserver.StreamRequestHandler):
    def handle(self):
        fault = (self.server.faults or [None]).pop(0)
        with suppress(OSError):
            self.wfile.write(b"lsg_version=0.0\ncram=abc\n")
            login = self.read()
            proof = hashlib.sha256(f"abc|{KEY}".encode()).hexdigest()
            if not login["auth"].startswith(proof) or fault not in (None, CUT, "silence"):
                self.wfile.write(f"success=0|error={fault or 'Authentication failed.'}\n".encode())
                return
            self.wfile.write(b"success=1|session_id=1\n")
            self.server.asked.append(wanted := self.read())
            assert "start_session" in self.read()
            parts = list(self.replay(login["dataset"], wanted["symbols"], int(wanted["start"])))
            kept = {CUT: len(parts) // 2, "silence": 1}.get(fault)
            self.wfile.write(b"".join(map(bytes, parts[:kept])))
            if fault != CUT:
                self.rfile.read()

    def read(self):
        line = self.rfile.readline().decode().strip()
        return dict(field.partition("=")[::2] for field in line.split("|"))

    def replay(self, dataset, symbol, start):
        market, now, root = self.server.market, nanoseconds(self.server.now()), symbol.split(".")[0]
        yield _metadata(dataset, start, None)
        if root not in CONTRACTS or start < now - 1440 * MINUTE:
            words = f"Failed to resolve symbol {symbol}, or its start is too early"
            yield dbn.ErrorMsg(now, words, code=dbn.ErrorCode.SYMBOL_RESOLUTION_FAILED)
            return
        number, *names = CONTRACTS[root]
        stypes = dbn.SType.CONTINUOUS, symbol, dbn.SType.RAW_SYMBOL
        for later, name in enumerate(names):
            yield dbn.SymbolMappingMsg(0, number + later, now, *stypes, name, start, now)
        records = market.records(root, start, now)
        for minute in range(-(-start // MINUTE) * MINUTE, now - MINUTE + 1, MINUTE):
            yield records[records["ts_event"] == minute].tobytes()
            mark = "End of interval for ohlcv-1m", dbn.SystemCode.END_OF_INTERVAL
            yield dbn.SystemMsg(minute + self.server.mark_lag, *mark)
        yield dbn.SystemMsg(now, "Finished ohlcv-1m replay", dbn.SystemCode.REPLAY_COMPLETED)


def _write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=loopback")
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - DAY, now + DAY)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + certificate.public_bytes(pem))


class StandIns:
    """Both gateways, with the `keys` of [feeds.databento] and the `environment` that lead there."""

    def __init__(self, folder, days):
        _write_certificate(certificate := folder / "loopback.pem")
        self.market = SimulatedBars(clock.now(), days)
        self.history, self.live = HistoryGateway(self.market, certificate), LiveGateway(self.market)
        self.keys = "".join(
            f'{name}_gateway = "127.0.0.1:{server.server_address[1]}"\n'
            for name, server in (("history", self.history), ("live", self.live))
        )
        self.environment = {
            "DATABENTO_API_KEY": KEY,
            "REQUESTS_CA_BUNDLE": str(certificate),
            "no_proxy": "127.0.0.1",
        }

    def pointed_here(self, config):
        """Add the stand-ins' addresses to a configuration, so that no client uses its default."""
        assert config.count("\n[feeds.databento]\n") == 1
        return config.replace("\n[feeds.databento]\n", f"\n[feeds.databento]\n{self.keys}")


@contextmanager
def databento_servers(folder, days):
    servers = StandIns(folder, days)
    with servers.history, servers.live:
        for server in (servers.history, servers.live):
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield servers
        finally:
            servers.history.shutdown()
            servers.live.shutdown()
