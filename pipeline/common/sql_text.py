"""The SQL that comes with the package, as text. Reading it needs no database."""

from functools import cache
from pathlib import Path


def sql_folder() -> Path:
    """Find `sql/`, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "sql" if (package / "sql").is_dir() else package.parent / "sql"


@cache
def query_text(name: str) -> str:
    """Read the text of `sql/queries/NAME.sql`."""
    return (sql_folder() / "queries" / f"{name}.sql").read_text(encoding="utf-8")
