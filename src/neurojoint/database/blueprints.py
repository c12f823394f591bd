"""A table's definition in terms of neither backend, for tables whose classes neurojoint does not have.

A blueprint holds no SQL. One from a backup is untrusted, so each field is a checked name, a choice among
known words, or text that is only ever sent as a value.
"""

import graphlib
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from neurojoint.database.layout import TableName

# Each type on PostgreSQL and on MySQL, with {} for its size. Where one lacks it, a wider type stands in.
TYPES: dict[str, tuple[str, str | None]] = {
    "bool": ("boolean", "tinyint"),
    "int8": ("smallint", "tinyint"),
    "int16": ("smallint", "smallint"),
    "mediumint": ("integer", "mediumint"),
    "int32": ("integer", "int"),
    "int64": ("bigint", "bigint"),
    "tinyint unsigned": ("smallint", "tinyint unsigned"),
    "smallint unsigned": ("integer", "smallint unsigned"),
    "mediumint unsigned": ("integer", "mediumint unsigned"),
    "int unsigned": ("bigint", "int unsigned"),
    "bigint unsigned": ("numeric(20,0)", "bigint unsigned"),
    "year": ("smallint", "year"),
    "float32": ("real", "float"),
    "float64": ("double precision", "double"),
    "decimal": ("numeric{}", "decimal{}"),
    "numeric": ("numeric", None),
    "char": ("character{}", "char{}"),
    "varchar": ("character varying{}", "varchar{}"),
    "text": ("text", "longtext"),
    "enum": ("", "enum"),
    "date": ("date", "date"),
    "datetime": ("timestamp{}", "datetime{}"),
    "timestamp": ("timestamp{}", "timestamp{}"),
    "time": ("time{}", "time{}"),
    "uuid": ("uuid", "binary(16)"),
    "json": ("jsonb", "json"),
    "bytes": ("bytea", "longblob"),
}


def _plain_name(name: str) -> str:
    if not re.fullmatch(r"[\w#$-]([\w#$ -]{0,62}[\w#$-])?", name):
        raise ValueError(f"the name {name!r} is too long or has unusual characters")
    return name


def _known_type(name: str) -> str:
    if name not in TYPES:
        raise ValueError(f"it has a column of the type {name}")
    return name


Name = Annotated[str, AfterValidator(_plain_name)]
Table = Annotated[tuple[Name, Name], AfterValidator(lambda pair: TableName(*pair))]


class Checked(BaseModel):
    model_config = ConfigDict(extra="ignore")  # a later release may say more


class Column(Checked):
    name: Name
    type: Annotated[str, AfterValidator(_known_type)]
    size: list[Annotated[int, Field(ge=0)]] = Field([], max_length=2)
    choices: list[str] = []
    nullable: bool = False
    default: str | None = None
    defaults_to_now: bool = False
    counts_up: bool = False
    comment: str = ""  # in which DataJoint keeps the declared type, as in ":<blob>:"
    lineage: tuple[str, str, str] | None = None  # the schema, table and column that it comes from

    @property
    def declared_type(self) -> str:
        return match[1] if (match := re.match(r":([^:]+):", self.comment)) else ""


class Link(Checked):
    parent: Table
    columns: dict[Name, Name] = Field(min_length=1)  # the child's name -> the parent's


class Index(Checked):
    columns: list[Name] = Field(min_length=1)
    unique: bool


class Blueprint(Checked):
    table: Table
    comment: str = ""
    columns: list[Column] = Field(min_length=1)
    key: list[Name] = []
    links: list[Link] = []
    indexes: list[Index] = []

    @model_validator(mode="after")
    def _uses_its_own_columns(self) -> Self:
        parts: list[Any] = [*self.links, *self.indexes]
        if not {*self.key, *(name for part in parts for name in part.columns)} <= self.by_name.keys():
            raise ValueError("a key or an index names a column that the table lacks")
        return self

    @property
    def name(self) -> TableName:
        return TableName(*self.table)

    @property
    def by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    @property
    def parents(self) -> set[TableName]:
        return {TableName(*link.parent) for link in self.links}


def parents_first(blueprints: list[Blueprint]) -> list[Blueprint]:
    """Raises graphlib.CycleError if foreign keys form a loop, be it of one table."""
    by_name = {one.name: one for one in blueprints}
    graph = {name: sorted(by_name[name].parents & by_name.keys()) for name in sorted(by_name)}
    return [by_name[name] for name in graphlib.TopologicalSorter(graph).static_order()]


def first_problem(error: Any) -> str:
    """Of a pydantic.ValidationError."""
    return str(error.errors()[0]["msg"]).removeprefix("Value error, ")
