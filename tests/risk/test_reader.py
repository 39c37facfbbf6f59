"""Files of positions as desks and brokers write them: the right size, or a message."""

import pytest

from rvcast.pipeline.common.errors import ConfigError
from tests.risk.desks import PRICES, from_file, worth

ES, NQ = 250_000, 400_000  # What a lot is worth.


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (path := tmp_path / "held.csv").write_text(text.replace("|", "\n") + "\n", "utf-8")
        return from_file(path, **keys)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "symbol,B/S,qty|ES,S,10",
        "symbol,L/S,qty|ES,S,-10",
        "symbol,Buy/Sell,Lots|ES,Sell,10",
        "symbol,Seite,qty|ES,Verkauf,10",
        "symbol,is_short,qty|ES,True,10",
        "symbol,Long,Short|ES,3,13",
        "symbol,qty|ES,(10)",
        "Short positions|symbol,qty|ES,10",
        "Contracts sold|symbol,qty|ES,10",
        "symbol,qty,type|ES,10,Short Future",
        "symbol,qty,notes|ES,12,SHORT|ES,2,hedge",
        "Short futures as of 2025-03-11|Account 123|symbol,qty|ES,10",
        "Short positions|Futures|symbol,qty|ES,4|Indices|ES,6",
        "Shorts|symbol,qty|ES,12|Others|symbol,qty|ES,2",
        "Options|Long|symbol,qty|ES,3|Short|ES,4|Futures|ES,-10",
        "As of 2025-03-10|Shorts|symbol,qty|ES,4|As of 2025-03-11|Shorts|symbol,qty|ES,10",
        "Amounts in USD m|symbol,notional|ES,-2.5",
        "symbol,notional|,$m|ES,-2.5",
        "Limit: 5 m USD|Cash $1,000|symbol,notional|ES,-2500000",
        "In millions|symbol,notional|ES,-2|In thousands|symbol,notional|ES,-500",
        "symbol,notional,currency|ES,-2500,kUSD",
        "instrument,PosiDirection,Position|ES,3,10",
        "symbol,Exposure (USD 000s)|ES,-2500",
        "symbol,notional ($m)|ES,-2.5",
        "All amounts in thousands|symbol,notional|ES,-2500",
        'symbol,notional|ES,"-2,000,000"|ES,"-500,000"',
        "symbol,qty,market value|ES,-10,2500000",
        "ReportDate,symbol,qty|20250310,ES,-4|20250310,NQ,1|20250311,ES,-10",
        "symbol,qty,LevelOfDetail|ES,-10,SUMMARY|ES,-7,LOT|ES,-3,LOT",
        "symbol,qty|ES,-4||symbol,qty,currency|ES,-6,USD",
    ],
)
def test_each_form_is_ten_lots_short(read, text):
    assert worth(read(text)) == {"ES": -10 * ES}


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("symbol,qty,P/C,Strike|ES,10,,|ES,-10,Put,4000", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,secType|ES,10,FUT|ES,-10,FOP", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty|ES,10|ESH5 P4000,-10", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,delta|ES,10,1|ES,-10,-0.3", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,name|ES,10,|ES,-10,ES Mar25 4000 P", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,product|ES,10,Future|ES,-10,Put", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,type|ES,10,FUT|ES,-10,Long Put", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,contract|ES,1,|ES,-1,ESM5P4000", {"ES": ES}, "Options are left out"),
        ("symbol,qty|ES,10|ESM5 (Put 4000),-10", {"ES": 10 * ES}, "Options are left out"),
        ("symbol,qty,code|ES,3,ESH5|ES,-2,ESM5", {"ES": ES}, 'they differ in "code"'),
        ("symbol,qty,Trade Date|ES,1,2025-03-10|ES,1,2025-03-11", {"ES": 2 * ES}, "snapshots"),
        ("symbol,qty,name|ES,1,Short Sterling", {"ES": ES}, "taken as long"),
        ("symbol,qty,comment|ES,1,sold on Monday", {"ES": ES}, "taken as long"),
        ("To sell tomorrow|symbol,qty|ES,1", {"ES": ES}, "changes nothing"),
        ("symbol,qty|ES,1|Total Return Swap,5", {"ES": ES}, "taken for a total"),
        ("symbol,market value|ES,1250", {"ES": 1250}, "open profit"),
        ("symbol,qty,notional|SPY,1000,500", {"SPY": 500}, "in thousands"),
        ("symbol,qty,notional|Z,1,9e4|FDAX,1,6e5", {"Z": 9e4, "FDAX": 6e5}, "EUR and GBP"),
        ("symbol,qty,mult,type|ES,1000,100,InversePerpetual", {"ES": 100_000}, "face value"),
        ("symbol,qty,haircut|ES,1,0.5", {"ES": ES}, 'not read: "haircut"'),
        ("symbol,exposure %,qty|ES,50,1", {"ES": ES}, 'not read: "exposure %"'),
        ("symbol,position,market value|ES,10,1250", {"ES": 10 * ES}, "open profit"),
        ("symbol,qty,multiplier|ZC,10,5000", {"ZC": 225_000}, "cents"),
        ("symbol,qty,multiplier,market value|Z,5,1000,450000", {"Z": 450_000}, "pence"),
        ("symbol,qty,multiplier|ES,10,5", {"ES": ES}, "the contract's is 50"),
        ("symbol,qty,currency|NQ,1,EUR", {"NQ": NQ}, "the contract is in USD"),
        ("symbol,qty|ESZ4,1", {"ES": ES}, "expired"),
        ("symbol,qty|ES,1|Cash Balances|USD,50000", {"ES": ES}, "Cash is left out"),
    ],
)
def test_what_is_left_out_or_assumed_is_named(read, text, expected, note):
    held = read(text)
    assert worth(held) == expected and note in " ".join(held.notes)
    assert held.portfolios.notes == (tuple(held.notes),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,exposure %|ES,50", "a share, and not money"),
        ("symbol,exposure|ES,50%", "a share, and not money"),
        ("symbol,side,qty|ES,2,10", "long or short"),
        ("Date,symbol,qty|2025-03-10,ES,10|2025-03-11,ES,10", "snapshots or trades"),
        ("symbol,qty,expiry|ESH5,1,2025-06", "differ"),
        ("symbol,qty,expiry|ES,1,03/06/2025", "not clear"),
        ("symbol,qty,name|ES,1,ES Mar25/Jun25 spread", "several expiries"),
        ("as of,symbol,qty|2025-03-10,ES,1|,NQ,3|2025-03-11,ES,1|,NQ,3", "has no date"),
        ("symbol,notional,currency|Z,100,GBp", "hundredth"),
    ],
)
def test_a_file_that_is_in_doubt_is_refused(read, text, cause):
    with pytest.raises(ConfigError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,qty,multiplier,market value|ES,10,5,2500000", "Mend the multiplier"),
        ("symbol,qty|SPY,100", "point value of SPY is not known"),
        ("symbol,qty,market value|SPY,100,12", "open profit"),
        ("symbol,qty|Z,1|FDAX,-1", "EUR and GBP"),
        ("symbol,notional|Z,£1m|SPY,$1m", "without a rate"),
        ("symbol,notional,ccy|ES,1000,US Dollar|FDAX,1000,EUR", "without a rate"),
        ("symbol,qty,secType|ES,1,FUT|EUR,5,FUT", "EUR is not known"),
        ("symbol,qty,type|ES,1000,Inverse", "face value"),
        ("symbol,notional,ccy|ES,1000,USD|SPY,1000,CA$", "without a rate"),
        ("symbol,qty,price|ES,10,5010|ES,-10,21.25", "If it is an option"),
        ("Currency: EUR|symbol,notional|FDAX,1e6|Currency: GBP|Z,1e6", "EUR and GBP"),
        ("symbol,qty,right|ES,1,P", "Options are left out"),
    ],
)
def test_a_portfolio_that_is_in_doubt_has_no_forecast(read, text, cause):
    held = read(text)
    assert not held.portfolios and cause in held.problems[0]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,qty|ESH5,10|ESM5,-10",
        "symbol,qty|ESH25,10|ES Jun'25 @CME,-10",
        "symbol,qty|ESH5,10|ESH6,-10",
        "symbol,expiry,qty|ES,202503,10|ES,20250620,-10",
        "symbol,Contract Month,qty|ES,Mar-25,10|ES,Jun-25,-10",
        "symbol,Fälligkeit,qty|ES,03/2025,10|ES,06/2025,-10",
        "symbol,contract,qty|ES,ESH5,10|ES,ESM5,-10",
        "symbol,name,qty|ES,E-mini S&P 500 Mar 2025,10|ES,E-mini S&P 500 June 2025,-10",
        "symbol,description,qty|ES,MAR 25 EMINI S&P,10|ES,E-mini (ESM5),-10",
        "symbol,qty|ES (Mar25),10|ES (Jun25),-10",
        "symbol,month,expiry,qty|ES,Mar,2025-03-21,10|ES,Mar,2026-03-20,-10",
    ],
)
def test_two_expiries_are_never_netted(read, text):
    assert list(worth(read(text)).values()) == [10 * ES, -10 * ES]


@pytest.mark.parametrize("title", ["Currency: GBP", "Base Currency,GBP", "All amounts in £"])
def test_a_title_gives_its_currency_to_the_amounts_that_name_none(read, title):
    text = f"{title}|symbol,notional,ccy|Z,1000,|FDAX,1000,EUR"
    assert worth(read(text, currency="EUR", fx={"GBP": 1.2})) == {"Z": 1200, "FDAX": 1000}


def test_one_expiry_is_netted_however_it_is_spelt(read):
    assert worth(read("symbol,qty|ESM25,10|ESM5,-4")) == {"ES": 6 * ES}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "ClientAccountID,AssetClass,Symbol,Multiplier,Quantity,Side,LevelOfDetail"
            "|U1,FUT,ESM5,50,2,Long,SUMMARY|U1,FUT,ESM5,50,2,Long,LOT|U2,FUT,NQM5,20,-1,Short,SUMMARY",
            {"U1 ES": 2 * ES, "U2 NQ": -NQ},
        ),
        (
            "Trades,Header,Symbol,Quantity|Trades,Data,ESM5,9"
            "|Open Positions,Header,DataDiscriminator,Asset Category,Symbol,Quantity,Mult,Value"
            "|Open Positions,Data,Summary,Futures,ESM5,2,50,500000"
            "|Open Positions,Total,,Futures,,,,500000",
            {"ES": 2 * ES},
        ),
        (
            "Financial Instrument Description,Position,Market Price,Market Value,Security Type"
            "|SPY,30,500,15000,STK|ES    JUN2025,2,5000,500000,FUT",
            {"ES": 2 * ES, "SPY": 15_000},
        ),
        (
            "Instrument,Qty,Mark,Mrk Chng|/ES,+2,5000,1"
            '|"E-mini S&P 500, Jun-25 (prev. /ESM5)",+2,5000,1',
            {"ES": 2 * ES},
        ),
        ("Net Pos,Account,Contract,Product|2,D1,NQM5,NQ", {"NQ": 2 * NQ}),
        ("Product,Instrument,Qty.,LTP|NRML,NQ25JUNFUT,40,20000", {"NQ": 2 * NQ}),
    ],
    ids=["flex", "activity", "workstation", "thinkorswim", "tradovate", "kite"],
)
def test_brokers_layouts(read, text, expected):
    assert worth(read(text)) == expected


def test_the_canadian_dollar_is_no_call(read):
    prices = {"6C": 0.7}
    held = read("symbol,name,product,qty|6CM5,6C 06-25,6C,1", prices=prices)
    assert worth(held, prices) == {"6C": 70_000}


def test_lots_are_not_valued_at_a_price_whose_unit_has_just_changed(read):
    text, prices = "symbol,qty,point_value|SPY,100,1", PRICES | {"SPY": 5.0}
    held = read(text, prices=prices, shifts={"SPY": (500.0, True)})
    assert not held.portfolios and "change of units" in held.problems[0]
