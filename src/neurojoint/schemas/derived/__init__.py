"""The computed tables and their parameter sets. They share one schema, a family of tables to a module."""

import datajoint as dj

schema = dj.Schema()
