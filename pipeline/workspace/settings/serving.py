"""The table `[serve]`, which `rvcast serve` reads."""

from pydantic import Field

from rvcast.pipeline.workspace.settings.values import Section


class ServeSettings(Section):
    """The table `[serve]` sets how runs wait and where they run. See docs/operations.md."""

    wait_seconds: float = Field(default=20, ge=0, le=3600)
    stale_bars: int = Field(default=2, ge=1)
    keep_days: int = Field(default=14, ge=1, le=36_500)
    work_pool: str | None = Field(default=None, min_length=1)
