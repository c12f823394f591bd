"""The rows of any table as JSON, page by page: what `query` prints."""

from dataclasses import asdict
from typing import Any
from urllib.parse import quote

from neurojoint.errors import UsageError, unknown_name
from neurojoint.queries.conditions import listed_names
from neurojoint.queries.members import find_table
from neurojoint.queries.paging import Pages
from neurojoint.web.asking import Asked, NotFound, address

_PARAMETERS = ("where", "columns", "sort", "limit", "after")
_DEFAULT_LIMIT, _MOST_ROWS = 1000, 10_000


def rows(table_name: str, asked: Asked) -> dict[str, Any]:
    try:
        table = find_table(table_name)
    except UsageError as error:
        raise NotFound(str(error)) from None
    # Ignoring region=CA1 would give every row, which looks like an answer.
    if unknown := {name for name, _ in asked.pairs} - set(_PARAMETERS):
        raise unknown_name("parameter", min(unknown), _PARAMETERS)
    limit = asked.number("limit", _DEFAULT_LIMIT, 1, _MOST_ROWS)
    pages = Pages(
        table, asked.all("where"), listed_names(asked.all("columns")), *listed_names(asked.all("sort"))
    )
    page = pages.page(limit, asked.text("after"))
    path = f"/api/v1/rows/{quote(getattr(table, 'long_name', table.__qualname__), safe='')}"
    answer = {"rows": page.rows, "next": page.next and address(path, asked.without("after"), after=page.next)}
    # They are of the whole answer, and counting them again would make each page cost as much as all.
    caveats = None if asked.text("after") else pages.caveats(pages.columns)
    return answer | {"caveats": caveats and asdict(caveats) | {"lines": caveats.lines()}}
