"""A book's contracts and currencies."""

from typing import Annotated

from pydantic import AfterValidator, Field

from rvcast.pipeline.workspace.settings.values import Section


def _check_currency(code: str) -> str:
    if code in ("GBp", "GBX", "USX", "USd", "ZAc", "ZAC"):
        raise ValueError(f'"{code}" is a hundredth of a currency. Give amounts in the whole unit.')
    if not (len(code) == 3 and code.isascii() and code.isalpha()):
        raise ValueError(f'"{code}" is not a currency. Write its three letters, as in "USD".')
    return code.upper()


Currency = Annotated[str, AfterValidator(_check_currency)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]


class Contract(Section):
    """What one lot gains when the price, as the bars give it, rises by 1."""

    point_value: Positive
    currency: Currency | None = None
