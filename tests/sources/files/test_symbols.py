import pytest

from rvcast.pipeline.common.errors import InputError
from rvcast.pipeline.sources.files.instruments.symbols import (
    NO_SYMBOL,
    NOT_OUTRIGHT,
    Listing,
    Symbols,
    guess_symbol,
)

ALIASES = {"FDAX": "DAX", "Z": "ftse", "NQU5": "NQ", "GER30": "DAX", "DAX40": "DAX"}
SYMBOLS = Symbols(["ES", "NQ", "DAX", "FTSE", "CLZ5", "RB", "CF", "NIFTY"], ALIASES)
TWO = "symbol,bar_end,close\nESH5,2025-03-12T10:00Z,1\nNQ,2025-03-12T10:00Z,2\n"


@pytest.mark.parametrize(
    ("symbol", "instrument", "contract"),
    [
        (" es ", "ES", ""),
        ("ESH5", "ES", "ESH5"),
        ("ESH25", "ES", "ESH25"),
        ("ES 03-25", "ES", "ES 03-25"),
        ("FDAX SI 20250620 CS", "DAX", "FDAX SI 20250620 CS"),
        ("Z   FMH0025!", "FTSE", "Z FMH0025!"),
        ("Z H5 Index", "FTSE", "Z H5 INDEX"),
        ("ES=F", "ES", ""),
        ("CLZ5", "CLZ5", ""),
        ("NQU5", "NQ", "NQU5"),
        ("GER30", "DAX", ""),
        ("DAX40", "DAX", ""),
        ("RB888", "RB", ""),
        *((code, "RB", code.upper()) for code in ("rb2505", "SHFE.rb2505", "RB2505.SHF")),
        *((code, "CF", code) for code in ("CF505", "CF2005", "CF505.CZC")),
        *(
            (code, "NIFTY", code)
            for code in ("NIFTY25MARFUT", "NFO:NIFTY25MARFUT", "NIFTY27MAR25F")
        ),
        *((code, "DAX", code.upper()) for code in ("FDAX JUN 25", "FDAX Jun2025", "FDAX 202506")),
        *((code, "ES", code.upper()) for code in ("/ESH25", "ESH25-CME", "ES Mar21'25", "ES-3.25")),
        *(
            (name, name, "")
            for name in ("DAX30", "HK50", "SYM1", "NQ1", "BTC-USD", "GC=F", "=1+'<b>")
        ),
    ],
)
def test_what_a_symbol_stands_for(symbol, instrument, contract):
    assert SYMBOLS.resolve(symbol) == Listing(instrument, contract)


@pytest.mark.parametrize(
    "symbol",
    [
        "ESH5-ESM5",
        "ESH5 C5000",
        "CL:BF H5-J5-K5",
        "FDAX.S.JUN25.SEP25.SPD",
        "ODAX SI 20250620 CS EU C 22000 0",
        "Z   FMH0025-Z   FMM0025",
        "SP m2505&m2509",
        "m2505-C-3000",
        "CF505C14000",
        "NIFTY25MAR22500CE",
    ],
)
def test_spreads_and_options(symbol):
    assert SYMBOLS.resolve(symbol).refusal == NOT_OUTRIGHT


@pytest.mark.parametrize("symbol", [None, " ", "\x1b[31mES", "x" * 101])
def test_no_symbol(symbol):
    assert SYMBOLS.resolve(symbol).refusal == NO_SYMBOL


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("ES_full_1min.txt", "ES"),
        ("ES 03-25.Last.txt", "ES 03-25"),
        ("ES_vs_NQ.csv", None),
        ("ESH5-ESM5.csv", None),
        ("prices.csv", None),
        ("rb2505_20250312.csv", "rb2505"),
        ("ES_202503.csv", "ES"),
        ("ES_Mar2025.csv", "ES"),
    ],
)
def test_the_symbol_in_a_files_name(name, symbol):
    assert SYMBOLS.in_name(name) == symbol


def test_the_option_picks_one_of_several_and_never_merges_them(read):
    bars, _ = read(TWO, symbol="ES", bar="5m")
    assert bars.select("instrument", "contract", "close").rows() == [("ES", "ESH5", 1)]
    with pytest.raises(InputError, match="several instruments"):
        read(TWO, symbol="DAX", bar="5m")


def test_the_option_renames_the_only_one(read):
    bars, _ = read(TWO.replace("NQ", "ESM5"), symbol="SP", bar="5m")
    assert bars.select("instrument", "contract").rows() == [("SP", "ESH5"), ("SP", "ESM5")]


def test_a_vendors_contracts_are_taken_apart_though_no_book_has_their_root(read):
    bars, _ = read(TWO.replace("ESH5", "6EM5"), layout="barchart", bar="5m")
    assert bars.select("instrument", "contract").row(0) == ("6E", "6EM5")


def test_a_contract_column_alone_names_the_instrument(read):
    bars, _ = read(TWO.replace("symbol", "contract").replace("NQ", "NQH5"), bar="5m")
    assert bars["instrument"].to_list() == ["ES", "NQ"]


@pytest.mark.parametrize("symbols", [("rb2505", "rb2510"), ("FRONT", "BACK")])
def test_an_alias_never_merges_two_expiries(read, symbols):
    text = TWO.replace("ESH5", symbols[0]).replace("NQ", symbols[1])
    bars, _ = read(text, bar="5m", aliases=dict.fromkeys(symbols, "DAX"))
    assert bars["instrument", "contract"].rows() == [("DAX", name.upper()) for name in symbols]


def test_the_option_keeps_the_expiry_in_a_files_name(read):
    bars, _ = read("bar_end,close\n2025-03-12T10:00Z,1", "ESM5.csv", symbol="ES", bar="5m")
    assert bars["instrument", "contract"].rows() == [("ES", "ESM5")]


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("ES_full_1min_continuous.txt", "ES"),
        ("DAT_ASCII_EURUSD_M1_2024.csv", "EURUSD"),
        ("EURUSD60.csv", "EURUSD"),
        ("gold 5m.csv.gz", "gold"),
        ("ES 03-25.Last.txt", "ES 03-25"),
        ("prices_2025.csv", None),
        ("ES_vs_NQ.csv", None),
    ],
)
def test_the_symbol_that_a_name_shows_without_a_book(name, symbol):
    assert guess_symbol(name) == symbol
