"""Check files by their content. Parquet has no checksum that DuckDB reads, so rvcast keeps one."""

import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rvcast.pipeline.common.errors import StoreError
from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.workspace.state import read_state, write_state

_BLOCK_BYTES = 1 << 20
# Reading this much takes a few milliseconds. After more, other processes are spared the same work.
_BYTES_WORTH_A_NOTE = 8 << 20
# File systems round the time of a change down, by up to this many nanoseconds.
_COARSEST_CLOCK = 2 * 10**9


def checksum(path: Path) -> str | None:
    """Compute a file's CRC-32 as eight hexadecimal digits, or return None if it cannot be read."""
    crc = 0
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                crc = zlib.crc32(block, crc)
    except OSError:
        return None
    return f"{crc:08x}"


def signature(*paths: Path) -> list[int]:
    """List the sizes and times of those files that exist. Any write to one changes the list."""
    found = []
    for path in paths:
        with suppress(FileNotFoundError):
            status = path.stat()
            found += [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return found


def spoilt(files: StoreFiles, wanted: Mapping[Path, str], *, all_again: bool = False) -> list[Path]:
    """List those of the published files that are missing, or do not have their wanted checksum.

    A file that has not been written to since all were last found right is not read. A failing disk
    changes bytes without a write, so `all_again` reads them all.
    """
    state_file, began = files.state / "checked.json", time.time_ns()
    checked = read_state(state_file)
    since = checked if isinstance(checked, int) and checked < began and not all_again else 0
    wrong, read = [], 0
    for path, crc in wanted.items():
        size, *times = signature(path) or (0, began)
        if max(times) >= since:
            read += size
            if checksum(path) != crc:
                wrong.append(path)
    with suppress(OSError, StoreError):  # Without the state file, files are only read more often.
        if wrong:
            state_file.unlink(missing_ok=True)
        elif read > _BYTES_WORTH_A_NOTE:
            write_state(state_file, began - _COARSEST_CLOCK)
    return wrong
