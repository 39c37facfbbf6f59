"""Run a user's SQL, read-only."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import duckdb

from rvcast.pipeline.common.errors import StoreError, UsageError
from rvcast.pipeline.store.files import Connection, literal
from rvcast.pipeline.store.reader import explaining_lost_files, open_views

_QUERY = re.compile(r"(\s|--.*\n)*(pivot|select|from|with)\b", re.IGNORECASE)


@dataclass(frozen=True)
class QueryResult:
    """A query's result has column names, and rows whose instants are ISO 8601 with an offset."""

    columns: list[str]
    is_text: list[bool]
    rows: Iterator[tuple[Any, ...]]


@contextmanager
def ask(root: Path, query: str, zone: str = "UTC") -> Iterator[QueryResult]:
    with explaining_lost_files(root), open_views(root) as connection:
        try:
            _check_reads_only(connection, query)
            connection.execute(f"SET TimeZone = {literal(zone)}; SET lock_configuration = true")
            yield _answer(connection, query)
        except duckdb.Error as error:
            raise StoreError(
                f"{error}\n`rvcast sql 'SHOW TABLES'` lists the views, and "
                "`rvcast sql 'DESCRIBE forecasts'` a view's columns."
            ) from None


def _answer(connection: Connection, query: str) -> QueryResult:
    relation = connection.sql(query)
    kinds = [str(kind) for kind in relation.types]
    shown = ", ".join(f"{_shown(f'#{n}', kind)} AS c{n}" for n, kind in enumerate(kinds, 1))
    rows = relation.project(shown).iter_rows()
    first = list(islice(rows, 1))  # The query runs now, and not once its answer is being printed.
    is_text = [kind == "VARCHAR" or kind.startswith("ENUM") for kind in kinds]
    return QueryResult(relation.columns, is_text, chain(first, rows))


def _check_reads_only(connection: Connection, query: str) -> None:
    # Settings alone do not make a connection read-only: COPY TO would still write a file.
    statements = connection.extract_statements(query)
    for statement in statements:
        # A query with a PIVOT counts as several statements: it makes temporary types for itself.
        pivots = statement.type == duckdb.StatementType.MULTI and _QUERY.match(statement.query)
        if statement.type != duckdb.StatementType.SELECT and not pivots:
            raise StoreError(
                "rvcast sql only reads: give it a SELECT, FROM, DESCRIBE or SHOW query."
            )
    if len(statements) != 1:
        raise UsageError('Give one query, as in: rvcast sql "FROM latest_forecasts".')


def _shown(column: str, kind: str) -> str:
    if kind != "TIMESTAMP WITH TIME ZONE":
        return column
    text = f"replace({column}::VARCHAR, ' ', 'T')"
    return rf"regexp_replace({text}, '([+-]\d\d)$', '\1:00')"
