"""The rows of any table as JSON, page by page: what `query` prints."""

from typing import Any

from neurojoint.errors import UsageError, unknown_name
from neurojoint.queries.paging import Pages
from neurojoint.schemas import catalog
from neurojoint.web.asking import Asked, NotFound, address

_PARAMETERS = ("where", "columns", "limit", "after")
_DEFAULT_LIMIT, _MOST_ROWS = 1000, 10_000


def rows(table_name: str, asked: Asked) -> dict[str, Any]:
    try:
        table = catalog.find_table(table_name)
    except UsageError as error:
        raise NotFound(str(error)) from None
    # Ignoring region=CA1 would give every row, which looks like an answer.
    if unknown := {name for name, _ in asked.pairs} - set(_PARAMETERS):
        raise unknown_name("parameter", min(unknown), _PARAMETERS)
    columns = [name.strip() for listed in asked.all("columns") for name in listed.split(",") if name.strip()]
    limit = asked.number("limit", _DEFAULT_LIMIT, 1, _MOST_ROWS)
    page = Pages(table, asked.all("where"), columns).page(limit, asked.text("after"))
    path = f"/api/v1/rows/{table.__qualname__}"
    return {"rows": page.rows, "next": page.next and address(path, asked.without("after"), after=page.next)}
