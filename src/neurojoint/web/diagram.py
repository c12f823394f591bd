"""The tables as a picture. It needs neither a database nor the `web` extra."""

from collections import defaultdict
from html import escape
from typing import Any

from neurojoint.database.definitions import Parent, definition_of, master_of
from neurojoint.schemas import catalog
from neurojoint.schemas.session import Session

# Fill and outline by schema. The others hold no recordings, and are left out.
_SHADES = {
    "session": ("#eef1f5", "#66727f"),
    "ephys": ("#e3f0fa", "#0072b2"),
    "imaging": ("#e2f5ee", "#00835f"),
    "derived": ("#fdf0e1", "#c25400"),
}
_WIDTH, _HEIGHT, _ACROSS, _DOWN, _MARGIN, _LEGEND = 178, 36, 212, 42, 12, 40


def schema_diagram(*, linked: bool = False) -> str:
    """SVG text. Each table hangs from its nearest parent and names its others; parameter and part tables
    are left out. With `linked`, a table links to the anchor of its name."""
    schemas = {
        table: name
        for name in _SHADES
        for table in catalog.tables_in(catalog.SCHEMAS[name])
        if master_of(table) is None and table not in catalog.parameter_tables()
    }
    parents = {table: _parents(table, schemas) for table in schemas}
    children = defaultdict(list)
    for table in schemas:
        children[next(iter(parents[table]), None)].append(table)
    places: dict[Any, tuple[int, int]] = {}
    n_rows = 0
    for root in children[None]:
        n_rows = _place(root, 0, n_rows, children, places)
    width = _ACROSS * max(column for column, _ in places.values()) + _WIDTH + 2 * _MARGIN
    height = _LEGEND + _DOWN * n_rows + _MARGIN
    corners = {table: (_MARGIN + _ACROSS * x, _LEGEND + _DOWN * y) for table, (x, y) in places.items()}
    shapes = [_line(corners[above[0]], corners[table]) for table, above in parents.items() if above]
    shapes += [_box(table, corners[table], schemas[table], parents[table][1:], linked) for table in schemas]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
            f'height="{height}" font-family="system-ui, sans-serif" aria-label="The tables">',
            f'<rect width="{width}" height="{height}" fill="#fff"/>',
            *_legend(),
            *shapes,
            "</svg>",
        ]
    )


def _parents(table: Any, among: dict[Any, str]) -> list[Any]:
    """First the nearest that it cannot do without. Session goes without saying below another table."""
    definition = definition_of(table)

    def nearness(parent: Parent) -> int:
        return 0 if any(definition.columns[name].nullable for name in parent.columns) else len(parent.columns)

    ranked = sorted(
        (parent for parent in definition.parents if parent.table in among), key=nearness, reverse=True
    )
    tables = list(dict.fromkeys(parent.table for parent in ranked))
    return tables[:1] + [other for other in tables[1:] if other is not Session]


def _place(
    table: Any, column: int, row: int, children: dict[Any, list], places: dict[Any, tuple[int, int]]
) -> int:
    """A table is level with its first child. Returns the first free row below them."""
    places[table], free = (column, row), row
    for child in children[table]:
        free = _place(child, column + 1, free, children, places)
    return max(free, row + 1)


def _line(parent: tuple[int, int], child: tuple[int, int]) -> str:
    bend = (parent[0] + _WIDTH + child[0]) // 2
    path = f"M{parent[0] + _WIDTH} {parent[1] + _HEIGHT // 2}H{bend}V{child[1] + _HEIGHT // 2}H{child[0]}"
    return f'<path d="{path}" fill="none" stroke="#9aa5b1" stroke-width="1.2"/>'


def _box(table: Any, corner: tuple[int, int], schema: str, others: list[Any], linked: bool) -> str:
    (x, y), (fill, outline), name = corner, _SHADES[schema], table.__name__
    parts = [
        f"<title>{escape(definition_of(table).comment)}</title>",
        f'<rect x="{x}" y="{y}" width="{_WIDTH}" height="{_HEIGHT}" rx="6" '
        f'fill="{fill}" stroke="{outline}"/>',
        f'<text x="{x + 10}" y="{y + (16 if others else 23)}" font-size="13" font-weight="600" '
        f'fill="#1f2933">{name}</text>',
    ]
    if others:
        names = ", ".join(other.__name__ for other in others)
        parts.append(f'<text x="{x + 10}" y="{y + 29}" font-size="10" fill="#52606d">and {names}</text>')
    return f'<a href="#{name}">{"".join(parts)}</a>' if linked else f"<g>{''.join(parts)}</g>"


def _legend() -> list[str]:
    return [
        f'<rect x="{(x := _MARGIN + 100 * number)}" y="12" width="14" height="14" rx="3" fill="{fill}" '
        f'stroke="{outline}"/><text x="{x + 20}" y="24" font-size="12" fill="#52606d">{name}</text>'
        for number, (name, (fill, outline)) in enumerate(_SHADES.items())
    ]
