"""Looks after a whole database: checks, garbage collection, backups, migrations and users. Private."""
