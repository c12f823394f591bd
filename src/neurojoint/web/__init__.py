"""The read-only pages and JSON API of `neurojoint serve`. Private, apart from what docs/web.md names."""
