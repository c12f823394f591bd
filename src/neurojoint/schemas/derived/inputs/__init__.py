"""Fetches what the computed tables are made from, and says in SQL which sessions have it."""
