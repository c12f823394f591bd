"""SQL views that join the common questions, for people with a plain SQL client. They hold no arrays."""

from dataclasses import dataclass
from typing import Any

from neurojoint.database import layout, metadata
from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.queries.selection import BOOKKEEPING
from neurojoint.schemas import catalog
from neurojoint.schemas.ephys import Channel, Unit, counts_sql
from neurojoint.schemas.imaging import ROI, ImagingPlane
from neurojoint.schemas.session import Event, EventType, Session, Subject, Trial

SUFFIX = "views"


@dataclass(frozen=True)
class _Join:
    """A table with at most one row for each row of the view, matched on the key columns that both have."""

    table: Any
    columns: tuple[str, ...] = ()  # else all that hold plain values
    fixed: tuple[tuple[str, str], ...] = ()  # values for the rest of its key


_ANIMAL = _Join(Subject, ("species", "strain", "genotype", "sex"))
_DAY = _Join(Session, ("session_start", "age", "added_by"))


def _definitions(connection: Connection) -> dict[str, str]:
    def count_of(table: Any) -> str:
        same_session = "c.subject = t.subject AND c.session = t.session"
        counted = f" AND {counts_sql('c')}" * (table is Unit)
        return f"(SELECT count(*) FROM {table.full_table_name} c WHERE {same_session}{counted})"

    maps = catalog.find_table("RateMap")
    metrics = _Join(catalog.find_table("UnitMetrics"), fixed=(("params", "default"),))
    counts = {"n_channels": Channel, "n_units": Unit, "n_trials": Trial, "n_rois": ROI}
    of_trial = "c.subject = t.subject AND c.session = t.session AND c.trial = t.trial"
    types = connection.backend.joined_text_sql("c.trial_type")
    duration = "t.stop - t.start"
    return {
        "sessions": _select(
            connection, Session, [_Join(Subject)], **{name: count_of(table) for name, table in counts.items()}
        ),
        "units": _select(connection, Unit, [_ANIMAL, _DAY, metrics, _Join(Unit.Sorted)])
        + f" WHERE {counts_sql('t')}",
        "trials": _select(
            connection,
            Trial,
            [],
            duration=duration,
            trial_types=f"(SELECT {types} FROM {Trial.Type.full_table_name} c WHERE {of_trial})",
        ),
        "events": _select(connection, Event, [_Join(EventType, ("kind",))], duration=duration),
        "rois": _select(
            connection, ROI, [_Join(ImagingPlane, ("plane_name", "region", "indicator")), _ANIMAL, _DAY]
        ),
        "place_fields": _select(
            connection, maps.Field, [_Join(maps.Unit), _Join(Unit, ("region", "cell_type")), _ANIMAL, _DAY]
        ),
    }


def _select(connection: Connection, table: Any, joins: list[_Join], **computed: str) -> str:
    quote = connection.quote
    columns = {name: f"t.{quote(name)}" for name in _plain_columns(table)}
    source = f"{table.full_table_name} t"
    for index, join in enumerate(joins):
        shared = [name for name in definition_of(join.table).key if name in definition_of(table).columns]
        on = [f"j{index}.{quote(name)} = t.{quote(name)}" for name in shared]
        on += [f"j{index}.{quote(name)} = {connection.literal(value)}" for name, value in join.fixed]
        source += f" LEFT JOIN {join.table.full_table_name} j{index} ON {' AND '.join(on)}"
        for name in join.columns or _plain_columns(join.table):
            if name not in dict(join.fixed):
                columns.setdefault(name, f"j{index}.{quote(name)}")
    selected = ", ".join(f"{sql} AS {quote(name)}" for name, sql in (columns | computed).items())
    return f"SELECT {selected} FROM {source}"


def _plain_columns(table: Any) -> list[str]:
    columns = definition_of(table).columns.values()
    return [one.name for one in columns if one.kind not in ("array", "json") and one.name not in BOOKKEEPING]


def names(connection: Connection) -> list[str]:
    return list(_definitions(connection))


def drop_views(connection: Connection) -> None:
    """PostgreSQL alters no column that a view uses."""
    schema = connection.schema_name(SUFFIX)
    for name in set(metadata.visible_tables(connection, schema)) & set(names(connection)):
        connection.query(f"DROP VIEW {connection.quote(schema, name)}")


def create_views(connection: Connection) -> None:
    schema = connection.schema_name(SUFFIX)
    if schema not in layout.schemas(connection):
        connection.create_schema(schema)
    for name, select in _definitions(connection).items():
        connection.query(f"{connection.backend.create_view_sql} {connection.quote(schema, name)} AS {select}")
