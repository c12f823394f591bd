"""Matplotlib figures of the tables, for notebooks, the command line and the web pages. Private."""
