"""`neurojoint vocabulary`"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurojoint.cli.arguments import AsJson
from neurojoint.cli.output import count, print_json, print_table, say
from neurojoint.errors import UsageError, unknown_name

if TYPE_CHECKING:
    from neurojoint.lab.terms import Additions

_FIELDS = "species, sex, region, cell_type, event_type, outcome, or another text column or property."
Field = Annotated[str, typer.Argument(metavar="FIELD", help=_FIELDS)]


def list_(
    field: Annotated[str | None, typer.Argument(metavar="[FIELD]", help=_FIELDS)] = None,
    of_terms: Annotated[bool, typer.Option("--terms", help="List the terms instead.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the stored spellings that no term covers, with their counts.

    Example: neurojoint vocabulary list region
    """
    from neurojoint.lab import activation, terms

    rows: list[dict[str, Any]] = []
    with activation.unless_new(say):
        activation.connect_existing()
        for name in [terms.checked_field(field)] if field else terms.fields():
            rows += terms.listed_terms(name) if of_terms else terms.uncovered(name)
    if as_json:
        print_json(rows)
    elif of_terms:
        joined = [
            row | {name: "; ".join(row[name]) or None for name in ("broader", "synonyms")} for row in rows
        ]
        print_table(("field", "term", "broader", "synonyms"), joined)
    elif rows:
        print_table(("field", "spelling", "table", "count"), rows)
        say("Each of these is found only by its own spelling. `neurojoint vocabulary add` ties it to a term.")
    else:
        say("No stored spelling lacks a term.")


def add(
    field: Field,
    term: Annotated[str, typer.Argument(metavar="TERM", help="A new term, or a known one to add to.")],
    synonyms: Annotated[
        list[str] | None, typer.Option("--synonym", metavar="SPELLING", help="It means the same; repeatable.")
    ] = None,
    broader: Annotated[
        list[str] | None, typer.Option(metavar="TERM", help="A term that includes this one; repeatable.")
    ] = None,
) -> None:
    """Add a term, its synonyms or its broader terms, for the whole lab.

    Example: neurojoint vocabulary add cell_type PT --synonym PTlower --broader 'Pyramidal Cell'
    """
    from neurojoint.lab import activation, terms

    activation.connect()
    found, new = terms.add(field, term, synonyms or (), broader or ())
    say(f"{term} is the term {found}. " * (found != term) + _added(new))


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV or XLSX with a row for each term.")],
    field: Annotated[str, typer.Option(help=_FIELDS)] = "region",
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="encoding=cp1251, or sheet=NAME.")
    ] = None,
) -> None:
    """Add a hierarchy, such as the Allen atlas's structure tree.

    Its columns are acronym, name, id and parent_structure_id; or term, synonyms and broader.

    Example: neurojoint vocabulary import structure_tree.csv
    """
    from neurojoint.fileio.spreadsheets import Style
    from neurojoint.lab import activation, hierarchies

    told = dict(setting.partition("=")[::2] for setting in settings or ())
    if unknown := set(told) - {"encoding", "sheet"}:
        raise unknown_name("setting", min(unknown), ("encoding", "sheet"))
    activation.connect()
    new, notes = hierarchies.import_terms(file, field, Style(**told))
    for line in (*notes, _added(new)):
        say(line)


def remove(
    field: Field,
    spellings: Annotated[list[str] | None, typer.Argument(metavar="[TERM or SYNONYM]...")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="All that the lab has added to the field.")
    ] = False,
) -> None:
    """Take back terms or synonyms that the lab has added. No stored spelling changes.

    Example: neurojoint vocabulary remove cell_type PTlower
    """
    from neurojoint.lab import activation, terms

    if everything == bool(spellings):
        raise UsageError("Name the terms or synonyms to remove, or give --all.")
    activation.connect_existing()
    say(f"Removed {count(terms.remove(field, spellings or None), 'spelling')}.")


def _added(new: Additions) -> str:
    if not (new.terms or new.synonyms or new.links):
        return "The vocabulary has all this already."
    terms, synonyms = count(len(new.terms), "term"), count(len(new.synonyms), "synonym")
    links = count(len(new.links), "link")
    return f"Added to {new.words.field}: {terms}, {synonyms} and {links} to broader terms."
