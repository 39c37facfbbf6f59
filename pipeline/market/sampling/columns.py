"""The columns of the grid's rows and findings, which `sql/migrations` describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from rvcast.pipeline.common.arrays import Flags, Ints
from rvcast.pipeline.market.bars import Finding

MEASURES = (
    *("rv", "bipower", "semivariance_down", "semivariance_up", "quarticity", "medrv", "minrv"),
    *("jump_z", "jump_p_value", "rv_subsampled", "realized_kernel"),
)
# These columns are fields of `Returns`.
OF_SESSIONS = ("first_price", "last_price", "first_contract", "last_contract", "contracts")
OF_STEPS = ("returns", "quality", "seen", "fine", "ranges", "volume")

INSTANT = pl.Datetime("us", "UTC")
_LISTS = {
    "ends": "datetime64[us]",
    **dict.fromkeys(("returns", "accrued", "prices"), "float64"),
    "quality": "int8",
    "seen": "int16",
    **dict.fromkeys(("fine", "ranges", "volume"), "float32"),
}
_STORED_AS: dict[str, Any] = {
    "session_date": "int32",
    "instrument": str,
    **dict.fromkeys(("is_spread", "complete", "usable", "has_close"), "bool"),
    **dict.fromkeys((*MEASURES, "first_price", "last_price", "gap"), "float64"),
    **dict.fromkeys(("steps", "steps_known", "steps_observed"), "int32"),
    **dict.fromkeys(("reason", "first_contract", "last_contract", "contracts"), str),
    "activity": bytes,
    **_LISTS,
}
_ARROW_TYPES = {"datetime64[us]": pa.timestamp("us", "UTC")}
GRID_SCHEMA = pl.Schema(
    {
        "session_date": pl.Date(),
        "instrument": pl.String(),
        **dict.fromkeys(("is_spread", "complete", "usable", "has_close"), pl.Boolean()),
        **dict.fromkeys((*MEASURES, "first_price", "last_price", "gap"), pl.Float64()),
        **dict.fromkeys(("steps", "steps_known", "steps_observed"), pl.Int32()),
        **dict.fromkeys(("reason", "first_contract", "last_contract", "contracts"), pl.String()),
        "activity": pl.Binary(),
        "ends": pl.List(INSTANT),
        **dict.fromkeys(("returns", "accrued", "prices"), pl.List(pl.Float64)),
        "quality": pl.List(pl.Int8),
        "seen": pl.List(pl.Int16),
        **dict.fromkeys(("fine", "ranges", "volume"), pl.List(pl.Float32)),
    }
)
FINDINGS_SCHEMA = pl.Schema(
    {"session_date": pl.Date(), "instrument": pl.String(), "ts": INSTANT}
    | dict.fromkeys(("kind", "action", "detail"), pl.String())
)
_NO_FINDINGS = FINDINGS_SCHEMA.to_frame()


def grid_frame(parts: Sequence[dict[str, Any]]) -> pl.DataFrame:
    """Join the columns of several series. A column of lists comes as its steps, end to end."""
    if not any(part["instrument"] for part in parts):
        return GRID_SCHEMA.to_frame()
    steps, arrays = np.concatenate([part["steps"] for part in parts]), []
    for name, kind in _STORED_AS.items():
        pieces = [part[name] for part in parts]
        if kind in (str, bytes):
            arrays.append(_texts(list(chain(*pieces)), kind is str))
        elif name in _LISTS:
            values = np.concatenate(pieces, dtype=kind, casting="unsafe")
            arrays.append(_lists(values, steps + (name == "prices")))
        else:
            values = np.concatenate(pieces, dtype=kind, casting="unsafe")
            arrays.append(_array(values, ~np.isnan(values) if kind == "float64" else None))
    arrays[0] = arrays[0].view(pa.date32())
    return pl.DataFrame(_Batch(pa.StructArray.from_arrays(arrays, list(_STORED_AS))))


def findings_frame(findings: Sequence[tuple[date, str, Finding]]) -> pl.DataFrame:
    """Tabulate findings, each of which comes after its session's date and its instrument."""
    if not findings:
        return _NO_FINDINGS.clone()
    rows = [(day, name, int(finding.ts), *finding[1:4]) for day, name, finding in findings]
    return pl.DataFrame(
        [
            pl.Series(name, values).cast(kind)
            for (name, kind), values in zip(
                FINDINGS_SCHEMA.items(), zip(*rows, strict=True), strict=True
            )
        ]
    )


@dataclass(frozen=True)
class _Batch:
    """This hands all columns to polars in one call, which is much faster than one by one."""

    columns: pa.StructArray

    def __arrow_c_array__(self, requested_schema: object = None) -> Any:
        return self.columns.__arrow_c_array__(requested_schema)


# Arrow arrays are made from buffers, as `pa.array` would import pandas: a third of a second.
def _array(values: NDArray[Any], valid: Flags | None = None) -> pa.Array:
    kind = _ARROW_TYPES.get(values.dtype.name) or pa.from_numpy_dtype(values.dtype)
    data = _bits(values) if values.dtype == bool else pa.py_buffer(values.view(np.uint8))
    return pa.Array.from_buffers(kind, len(values), [_bits(valid), data])


def _lists(values: NDArray[Any], lengths: Ints) -> pa.Array:
    """Cut values into lists. A list with nothing but NaN is null."""
    given = None
    if values.dtype.kind == "f" and (blank := np.isnan(values)).any():
        given = ~np.logical_and.reduceat(blank, lengths.cumsum() - lengths)
        if not given.all():
            values, lengths = values[given.repeat(lengths)], lengths * given
    flat, buffers = _array(values), [_bits(given), _offsets(lengths)]
    return pa.Array.from_buffers(pa.large_list(flat.type), len(lengths), buffers, children=[flat])


def _texts(values: list[Any], are_strings: bool) -> pa.Array:
    data = [value.encode() if isinstance(value, str) else value or b"" for value in values]
    given = np.array([value is not None for value in values])
    buffers = [_bits(given), _offsets([len(each) for each in data]), pa.py_buffer(b"".join(data))]
    kind = pa.large_string() if are_strings else pa.large_binary()
    return pa.Array.from_buffers(kind, len(values), buffers)


def _bits(flags: Flags | None) -> pa.Buffer | None:
    return None if flags is None else pa.py_buffer(np.packbits(flags, bitorder="little"))


def _offsets(lengths: Ints | list[int]) -> pa.Buffer:
    return pa.py_buffer(np.concatenate(([0], lengths)).cumsum())
