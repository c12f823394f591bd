"""Properties that analyses read. Any reader may give them; the names are those that are already stored."""

# Of a session: (interval, 2) s of manipulations, which count even where their own events are not at hand.
MANIPULATION_INTERVALS = "cell_metrics.general.excludeIntervals"
