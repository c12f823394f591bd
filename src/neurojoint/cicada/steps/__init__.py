"""The built-in converters under CICADA's class names, in the order in which they need each other.

Each takes the job and its arguments, and returns what `from_other_converter` can ask it for.
`**cell_types` stands for the three arguments in `config.CELL_TYPE_ARGUMENTS`.
"""

from collections.abc import Callable
from typing import Any

from neurojoint.cicada.steps import activity, cell_types, intervals, movies, rig, rois

BUILT_IN: dict[str, Callable[..., dict[str, Any] | None]] = {
    "ConvertAbfToNWB": rig.convert_abf,
    "ConvertCiMovieToNWB": movies.convert_imaging,
    "ConvertCellTypeToNWB": cell_types.convert_cell_types,
    "ConvertSuite2pRoisToNWB": rois.convert_suite2p,
    "ConvertCaimanRoisToNWB": rois.convert_caiman,
    "ConvertFijiRoisToNWB": rois.convert_fiji,
    "ConvertNeuralActivityToNWB": activity.convert_activity,
    "ConvertTimeIntervalsToNWB": intervals.convert_intervals,
    "ConvertBehaviorMovieToNWB": movies.convert_behavior,
    "ConvertSignalToNWB": activity.convert_signal,
    "ConvertProcessed2dSeriesToNWB": activity.skip_rasterplot,
}
