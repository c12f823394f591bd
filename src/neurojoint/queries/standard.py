"""SQL for the standard columns: terms for spellings, a trial's outcome, and the mark of simulations."""

from collections.abc import Iterable, Sequence
from typing import Any

from neurojoint.database import layout
from neurojoint.database.connection import Connection
from neurojoint.queries import vocabulary
from neurojoint.queries.vocabulary import OUTCOME, SIDES
from neurojoint.records.placeholders import PLACEHOLDER_COLUMNS, PLACEHOLDERS, folded
from neurojoint.schemas.session import Session, Trial
from neurojoint.schemas.vocabulary import Term

# A trial's properties whose words tell its outcome.
OUTCOME_COLUMNS = (
    "outcome",
    "trial outcome",
    "response",
    "result",
    "trial result",
    "performance",
    "feedback",
)
OUTCOMES = ("correct", "incorrect", "no response", "early lick", "aborted")  # the earlier go before the later
# Where `neurojoint demo` writes its sessions, below the folder `demo`, in every release.
DEMO_FOLDERS = (
    *("demo-rat1/arena1", "demo-rat1/arena2", "demo-rat2/odors1"),
    *("demo-mouse1/pole1", "demo-mouse1/barrel1", "demo-mouse1/treadmill1", "demo-mouse1/cortex1"),
)


def folded_sql(text: str) -> str:
    return f"TRIM(REPLACE(LOWER({text}), '_', ' '))"


def among_sql(connection: Connection, sql: str, values: Iterable[Any]) -> str:
    listed = ", ".join(map(connection.literal, sorted(set(values))))
    return f"{sql} IN ({listed})" if listed else "1 = 0"


def spellings_view(connection: Connection) -> str:
    own = [
        f"SELECT field, {column} AS spelling, term, 'lab' AS origin FROM {table.full_table_name}"
        for column, table in (("term", Term), ("synonym", Term.Synonym))
    ]
    fields = vocabulary.shipped_fields()
    rows = [(field, *pair, "neurojoint") for field in fields for pair in vocabulary.shipped_spellings(field)]
    return " UNION ALL ".join([*own, _values_sql(connection, rows)])


def broader_view(connection: Connection, spellings: str) -> str:
    """Each term with itself and with all that include it."""
    rows = [
        (field, *pair) for field in vocabulary.shipped_fields() for pair in vocabulary.shipped_links(field)
    ]
    links = f"SELECT field, term, broader FROM {Term.Broader.full_table_name}"
    return f"""WITH RECURSIVE links AS ({links} UNION ALL {_values_sql(connection, rows)}),
        reach AS (SELECT field, term, CONCAT(term) AS broader FROM {spellings}
            UNION SELECT r.field, r.term, CONCAT(l.broader) FROM reach r
            JOIN links l ON l.field = r.field AND l.term = r.broader)
        SELECT field, term, broader FROM reach"""


def _values_sql(connection: Connection, rows: Sequence[Sequence[str]]) -> str:
    word = "" if layout.is_postgresql(connection) or layout.is_mariadb(connection) else "ROW"
    return "VALUES " + ", ".join(f"{word}({', '.join(map(connection.literal, row))})" for row in rows)


def meanings_sql(connection: Connection, table: Any, field: str, spellings: str) -> str:
    """Each spelling in a table's column, as `given`, with its `standard` and `hemisphere`."""

    def term_of(text: str) -> str:
        exact, own = f"v.spelling = {text}", "CASE WHEN v.origin = 'lab' THEN v.term END"
        return f"""(SELECT COALESCE(MIN(CASE WHEN {exact} THEN {own} END),
            MIN(CASE WHEN {exact} THEN v.term END),
            CASE WHEN MIN({own}) IS NULL THEN MIN(v.term) WHEN MIN({own}) = MAX({own}) THEN MIN({own}) END)
            FROM {spellings} v WHERE v.field = '{field}'
            AND {folded_sql("v.spelling")} = {folded_sql(text)})"""

    given = f"SELECT DISTINCT {field} AS given FROM {table.full_table_name}"
    blank = among_sql(connection, folded_sql("d.given"), PLACEHOLDERS * (field in PLACEHOLDER_COLUMNS))
    part = side = "NULL"
    if field == "region":
        text = "TRIM(REPLACE(d.given, '_', ' '))"
        rests, sides = "", ""
        for before, after, name in SIDES:
            fits = f" WHEN LOWER({text}) LIKE {connection.literal(f'{before}%{after}')} THEN"
            rests += (
                f"{fits} SUBSTRING({text}, {len(before) + 1}, CHAR_LENGTH({text}) - {len(before + after)})"
            )
            sides += f"{fits} '{name}'"
        part, side = term_of(f"CASE{rests} END"), f"CASE{sides} END"
    # The grouping keeps the servers from looking a spelling up again for each row that has it.
    return f"""SELECT given, COALESCE(whole, part, given) AS standard,
        CASE WHEN whole IS NULL AND part IS NOT NULL THEN side END AS hemisphere
        FROM (SELECT d.given, {term_of("d.given")} AS whole, {part} AS part, {side} AS side
            FROM ({given}) d WHERE NOT ({blank}) GROUP BY d.given) m"""


def outcome_sql(connection: Connection, trial: str) -> str:
    """Of the row `trial`: what its property `correct` says, else what its types and others agree on."""
    same = " AND ".join(f"o.{name} = {trial}.{name}" for name in ("subject", "session", "trial"))
    whole = "o.value_number = FLOOR(o.value_number) AND ABS(o.value_number) < 1e9"
    value = f"CASE WHEN {whole} THEN CONCAT(CAST(o.value_number AS DECIMAL(10))) ELSE o.value_text END"
    named = folded_sql(f"CONCAT(o.name, '=', {value})")
    has_words = f"o.value_number IS NULL AND {among_sql(connection, folded_sql('o.name'), OUTCOME_COLUMNS)}"
    sign = f"CASE WHEN {has_words} THEN {folded_sql('o.value_text')} ELSE {named} END"

    def bits_of(part: Any, *signs: str) -> str:
        own = " ".join(f"WHEN '{term}' THEN {2**place}" for place, term in enumerate(OUTCOMES))
        shipped = " ".join(
            f"WHEN {connection.literal(folded(spelling))} THEN {2 ** OUTCOMES.index(term)}"
            for spelling, term in vocabulary.shipped_spellings(OUTCOME)
        )
        return f"""COALESCE((SELECT BIT_OR(COALESCE(CASE y.term {own} END,
            CASE {signs[0]} {shipped} END, 0))
            FROM {part.full_table_name} o LEFT JOIN {Term.Synonym.full_table_name} y
            ON y.field = '{OUTCOME}' AND {folded_sql("y.synonym")} IN ({", ".join(signs)})
            WHERE {same}), 0)"""

    bits = f"{bits_of(Trial.Type, folded_sql('o.trial_type'))} | {bits_of(Trial.Property, sign, named)}"
    verdicts = " ".join(
        f"WHEN {found} THEN '{OUTCOMES[(found & -found).bit_length() - 1]}'"
        for found in range(1, 2 ** len(OUTCOMES))
        if found & 3 != 3  # both correct and incorrect
    )
    said = f"""SELECT CASE WHEN o.value_number = 1 OR LOWER(o.value_text) = 'true' THEN 'correct'
        WHEN o.value_number = 0 OR LOWER(o.value_text) = 'false' THEN 'incorrect' END
        FROM {Trial.Property.full_table_name} o WHERE {same} AND o.name = 'correct'"""
    return f"COALESCE(({said}), CASE {bits} {verdicts} END)"


def correct_sql(connection: Connection, trial: str) -> str:
    return f"CASE {outcome_sql(connection, trial)} WHEN 'correct' THEN TRUE WHEN 'incorrect' THEN FALSE END"


def simulated_sql(connection: Connection, session: str) -> str:
    """Of the row `session`: what its property `simulated` says, else whether the demo wrote its files."""
    said = f"""SELECT o.value_number = 1 FROM {Session.Property.full_table_name} o
        WHERE o.subject = {session}.subject AND o.session = {session}.session AND o.name = 'simulated'"""
    in_demo = " OR ".join(
        f"CONCAT({session}.source_path, '/') LIKE {connection.literal(f'%/demo/{folder}/%')}"
        for folder in DEMO_FOLDERS
    )
    return f"COALESCE(({said}), {in_demo})"
