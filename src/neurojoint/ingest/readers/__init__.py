"""A package or a module for each format. Private."""
