"""Sessions with known answers in each format, for the demo, tests and benchmarks. Private."""
