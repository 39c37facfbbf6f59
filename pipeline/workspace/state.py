"""Read and write the small state files beside the store. Each is replaced in one step."""

import json
from pathlib import Path
from typing import Any

from rvcast.pipeline.common.atomic import replacing
from rvcast.pipeline.common.errors import StoreError


def read_state(path: Path) -> Any:
    """Return None if the file is missing or damaged, since every one can be done without."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def write_state(path: Path, value: object) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=False) as draft:
            draft.write_text(json.dumps(value))
    except OSError as error:
        raise cannot_write(path, error) from None


def cannot_write(path: Path, error: OSError) -> StoreError:
    return StoreError(
        f"Cannot write in {path}: {error.strerror}. If the disk is full, free some space; check "
        "that the folder is writable."
    )
