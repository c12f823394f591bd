"""Tags and properties that analyses read. Any reader may give them, and `annotate` can correct them."""

# Of a session: (interval, 2) s of manipulations, which count even where their own events are not at hand.
MANIPULATION_INTERVALS = "cell_metrics.general.excludeIntervals"

# Of a session, as `column_descriptions.trials.choice`: what a property of its trials, units, channels or
# rois means. Of an event type, as `column_descriptions.orientation`: what a property of its events means.
COLUMN_DESCRIPTIONS = "column_descriptions"

# Tags of a channel, in any case. No default picks a channel that has one of SKIPPED_TAGS.
BAD = "Bad"  # an electrode that is broken or noisy
AUXILIARY = "Auxiliary"  # no electrode: a sync line, an analog or digital input, an accelerometer
SKIPPED_TAGS = (BAD, AUXILIARY)

# Of traces that are not the cells' own signal: BASELINE, SECOND_CHANNEL or any other word for what they are.
# They serve only a parameter set that names them. Neuropil needs none, having a kind of its own.
TRACE_ROLE = "trace_role"
BASELINE = "baseline"  # an estimate of F0; its kind is "other"
SECOND_CHANNEL = "second channel"  # a structural or reference colour; its kind is that of the first
# Of neuropil or a baseline: the name of the traces that it goes with.
BELONGS_TO = "belongs_to"

# Of a position: what was tracked, such as "paw" or "wheel". Absent or SUBJECT, it is where the animal was,
# and only then does a map take it by default. When it holds is told by its own sample times.
POSITION_OF = "position_of"
SUBJECT = "subject"
# Of positions that continue each other, one for each epoch: a name that they share. A map joins them.
TRACK = "track"

# Of a wideband recording that holds only the spike band: the name of the recording that has its LFP.
LFP_IN = "lfp_in"

# Of an event type of kind "invalid": the name of the one probe whose units and voltage it holds for.
ONLY_PROBE = "only_probe"
