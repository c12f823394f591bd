"""Filters, columns and pages by name, across tables. Private."""
