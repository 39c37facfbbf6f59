"""The option `--horizon`, which `forecast` and `risk` share."""

from typing import Annotated

import typer

HorizonOption = Annotated[
    list[str] | None,
    typer.Option(
        "--horizon",
        metavar="H",
        help="One more horizon, for this answer alone: open, 1d to 63d, or a length such as 2h. "
        "Repeat.",
    ),
]
