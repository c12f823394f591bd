"""Matplotlib figures of the tables, for notebooks, the command line and the web pages. Private."""

from neurojoint.plots.kinds import plot_table

__all__ = ["plot_table"]
