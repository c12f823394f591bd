"""What files hold where nobody filled in a region or a cell type. Private."""

PLACEHOLDER_COLUMNS = ("region", "cell_type")
# NA is not among them: it is an abbreviation of nuclei too.
PLACEHOLDERS = (
    *("", "-", "--", "---", "?", "??", "???", "[]", "n/a", "nan", "none", "null"),
    *("unknown", "undefined", "unspecified", "not specified", "not available"),
)


def folded(text: str) -> str:
    """Without the differences that mean nothing: case, underscores for spaces, and spaces around it."""
    return text.lower().replace("_", " ").strip(" ")


def is_placeholder(text: str) -> bool:
    return folded(text) in PLACEHOLDERS
