"""Read `rvcast.toml`, and report everything that is wrong with it at once."""

import tomllib
import typing
from pathlib import Path

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rvcast.pipeline.common.byte_order import marked_encoding
from rvcast.pipeline.common.errors import ConfigError
from rvcast.pipeline.workspace.settings.schema import Settings
from rvcast.pipeline.workspace.settings.values import did_you_mean


def read_text(path: Path) -> str:
    """Read a small text file as UTF-8, or in the encoding that its byte-order mark declares."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = marked_encoding(raw) or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise ConfigError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load_settings(path: Path, text: str | None = None) -> Settings:
    """Parse the file at `path`, or `text` if it has been read from there already."""
    try:
        table = tomllib.loads(read_text(path) if text is None else text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f"{path} is not valid TOML: {error}. Text goes in straight double quotes, and lists "
            'in brackets: hours = ["09:00-17:00"].'
        ) from None
    try:
        return Settings.model_validate(table)
    except ValidationError as error:
        found = [e for e in error.errors() if e["type"] != "default_factory_not_called"]
        lines = "\n".join(f"  {'.'.join(map(str, e['loc']))}: {explain(e)}" for e in found)
        raise ConfigError(f"{path} needs mending:\n{lines}") from None


def explain(error: ErrorDetails) -> str:
    """Say what is wrong with one key of the settings, and how to mend it."""
    *table, key = error["loc"] or ("",)
    match error["type"]:
        case "extra_forbidden":
            keys = _keys_of(table)
            return "Unknown key." + (did_you_mean(str(key), keys) or f" Use: {', '.join(keys)}.")
        case "missing" | "too_short" if key == "books":
            return "Define a book, as in [books.eu]. `rvcast init` writes an example."
        case "missing":
            return "This key is required. Add it."
        case "tuple_type" if isinstance(error["input"], str):
            return f'Write a list: ["{error["input"]}"].'
        case "tuple_type":
            return "Write a list, in brackets."
        case "too_short":
            return "The list is empty. Add an entry."
        case "value_error":
            return str(error["ctx"]["error"])
        case _:
            return f"{error['msg']}, not {error['input']!r}."


def _keys_of(table: list[str | int]) -> list[str]:
    """List the keys that the table at this location accepts."""
    section: type[BaseModel] = Settings
    for part in table:
        if (field := section.model_fields.get(str(part))) is not None:
            section = _section_in(field.annotation) or section
    return list(section.model_fields)


def _section_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
