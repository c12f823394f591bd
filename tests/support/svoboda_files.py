"""Svoboda session objects, laid out by hand like the deposited data sets."""

import os

import numpy as np

from neurojoint.ingest.reader import Options
from neurojoint.ingest.readers import svoboda
from support.handmade_mat import save_mat

STARTS = np.array([10.0, 18.0, 27.0, 35.0, 44.0, 52.0])
IDS = np.array([3, 4, 5, 7, 8, 9], dtype=np.uint8)
CUES = np.array([3.831, 3.9, np.nan, 3.7, 3.8, 3.85])
ALM_NAME = "data_structure_ANM255200_20140910.mat"


def table(values=None, spelling="value", **more):
    values = (values or {}) | more
    return {
        "keyNames": list(values),
        "descr": [f"about {key}" for key in values],
        spelling: list(values.values()),
    }


def trial_fields(starts=STARTS, ids=IDS, unit=2):
    return {
        "timeUnitIds": np.arange(1, 6, dtype=np.uint8)[None],
        "timeUnitNames": ["millisecond", "second", "minute", "hour", "day"],
        "trialTimeUnit": unit,
        "trialIds": ids[None],
        "trialStartTimes": starts[None],
    }


def sampled(rate, seconds=5.0, trials=slice(None)):
    """Times that cover the trials only, and their trial ids."""
    lags = np.arange(round(seconds * rate)) / rate
    return (STARTS[trials, None] + lags).ravel(), np.repeat(IDS[trials], len(lags))


def unit(lags=(0.5, 2.0, 4.5), trials=slice(None), **fields):
    times = (STARTS[trials, None] + np.array(lags)).ravel()
    return {
        "timeUnit": 2,
        "eventTimes": times,
        "eventTrials": np.repeat(IDS[trials], len(lags)),
        "waveforms": np.arange(len(times))[:, None] + np.arange(29.0),
        "channel": np.full(len(times), 3, dtype=np.uint8),
        "cellType": ["pyramidal"],
    } | fields


def ephus(trials=slice(None)):
    time, trial = sampled(100, trials=trials)
    values = np.arange(len(time))[:, None] * [1.0, 2.0, 3.0]
    values[0, 1:] = np.nan, np.inf
    names = ["lick_trace", "aom_input_trace", "laser_power"]
    return {
        "idStr": names,
        "idStrDetailed": names,
        "timeUnit": 2,
        "time": time,
        "trial": trial,
        "valueMatrix": values,
    }


def alm(units=None, **fields):
    types = np.zeros((8, 6), dtype=np.uint8)
    types[[0, 2, 1, 4, 1, 6, 7], [0, 1, 2, 3, 5, 5, 5]] = 1
    properties = table(
        PoleInTime=np.full(6, 0.572),
        PoleOutTime=np.full(6, 2.53),
        CueTime=CUES,
        GoodTrials=np.array([1, 1, 0, 1, 1, 1], dtype=np.uint8),
        PhotostimulationType=np.array([0, 2, np.nan, -1, 0, 12]),
    )
    properties["descr"][4] = ["0: none", "2: ALM"]
    return (
        trial_fields()
        | {
            "trialTypeStr": ["HitR", "HitL", "ErrR", "ErrL", "NoLickR", "NoLickL", "LickEarly", "StimTrials"],
            "trialTypeMat": types,
            "trialPropertiesHash": properties,
            "timeSeriesHash": None,
            "timeSeriesArrayHash": table(EphusVars=ephus()),
            "eventSeriesHash": table({"unit1": unit()} if units is None else units),
        }
        | fields
    )


def detect(folder):
    return svoboda.detect(folder, os.listdir(folder))


def read(folder, obj=None, name=ALM_NAME, variable="obj", version="7", **options):
    if obj is not None:
        save_mat(folder / name, {variable: obj}, version)
    (source,) = detect(folder)
    return svoboda.read(source, Options(**options))
