"""Write a workspace's first configuration, and ingest its first files: both, or neither."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rvcast.pipeline.common.atomic import replacing
from rvcast.pipeline.common.errors import RvcastError
from rvcast.pipeline.common.progress import Progress, silent
from rvcast.pipeline.sources.files import ParsedFile
from rvcast.pipeline.steps.ingest.load import IngestReport, ingest_files
from rvcast.pipeline.workspace.folder import Workspace
from rvcast.pipeline.workspace.paths import CATALOGUE_NAME, CONFIG_NAME, STATE_NAME
from rvcast.pipeline.workspace.settings.ingest import ReadOptions


def start_workspace(
    folder: Path,
    config: str,
    paths: Sequence[Path],
    options: ReadOptions,
    parsed: Sequence[ParsedFile] = (),
    progress: Progress = silent,
) -> tuple[Workspace, IngestReport]:
    """Start the workspace. If that fails, remove what was made, so that it can be tried again."""
    names = (CONFIG_NAME, CATALOGUE_NAME, STATE_NAME)
    new = [folder / name for name in names if not (folder / name).exists()]
    is_new_folder = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / CONFIG_NAME) as draft:
            draft.write_text(config, encoding="utf-8")
    except OSError as error:
        raise RvcastError(
            f"Cannot write in {folder}: {error.strerror}. Name another DIR."
        ) from None
    try:
        workspace = Workspace.open(folder)
        report = ingest_files(
            workspace, paths, options, progress=progress, as_set=True, parsed=parsed
        )
        return workspace, report
    except BaseException:
        with suppress(OSError):
            for path in filter(Path.exists, new):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            if is_new_folder:
                folder.rmdir()
        raise
