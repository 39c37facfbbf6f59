"""What a check of health finds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """A problem with no `book` concerns the whole workspace. docs/operations.md lists the kinds."""

    book: str | None
    kind: str
    message: str
    cure: str
    warning: bool = False  # It needs attention soon, and the workspace is still healthy.
