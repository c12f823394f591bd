"""Fetches what the computed tables are made from, and says in SQL which sessions have it."""

from typing import Any

Key = dict[str, Any]
Row = dict[str, Any]
