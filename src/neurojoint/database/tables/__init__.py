"""The base classes of the tables, and the columns that many of them share. Private."""
