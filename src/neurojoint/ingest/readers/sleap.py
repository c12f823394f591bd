"""SLEAP's predictions for one video: a .slp file, or its export for analysis."""

import json
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from neurojoint.errors import InputError
from neurojoint.fileio.filearrays import open_hdf5
from neurojoint.ingest.reader import Options, Source
from neurojoint.ingest.readers.frame_times import times_beside
from neurojoint.ingest.readers.pose.session import Poses, Track, pose_session
from neurojoint.records import Session

_USUAL_SCORE = 0.2  # the height from which SLEAP takes a peak for a point
_AXES = ["frame", "node", "xy", "track"]
_MOST_FRAMES = 2**28


def detect(folder: Path, names: Sequence[str]) -> list[Source]:
    paths = [folder / name for name in names if name.endswith((".slp", ".h5"))]
    paths = [path for path in paths if path.suffix == ".slp" and path.is_file() or _is_analysis(path)]
    return [
        Source(
            name=path.stem,
            path=path,
            files=(path, *times_beside(folder, names, path.name.partition(".")[0], is_alone=len(paths) == 1)),
        )
        for path in paths
    ]


def _is_analysis(path: Path) -> bool:
    try:
        with open_hdf5(path) as file:
            return "tracks" in file and "node_names" in file
    except OSError:
        return path.name.endswith(".analysis.h5")


def read(source: Source, options: Options) -> Session:
    poses = Poses(
        video=source.name.partition(".")[0],
        n_frames=0,
        tracks=[],
        confidence="score",
        usual_confidence=_USUAL_SCORE,
    )
    try:
        with open_hdf5(source.path) as file:
            (_from_analysis if "node_names" in file else _from_project)(file, poses, source.path)
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        cause = f"it is cut off or is not as SLEAP writes it ({error})"
        raise InputError(source.path, cause, "Copy it again, or export it for analysis in SLEAP.") from error
    return pose_session(source, options, poses)


def _texts(dataset: Any) -> list[str]:
    return [text.decode(errors="replace") for text in np.ravel(dataset[()])]


def _add_track(
    poses: Poses, name: str | None, parts: list[str], frames: np.ndarray, points: np.ndarray
) -> None:
    """Only from its first frame to its last: a tracker that loses an animal leaves many short tracks."""
    if len(frames):
        first, stop = (int(frames.min()), int(frames.max()) + 1) if name else (0, poses.n_frames)
        whole = np.full((stop - first, *points.shape[1:]), np.nan)
        whole[frames - first] = points
        poses.tracks.append(Track(name=name, parts=parts, first_frame=first, points=whole))


def _of_track(dataset: Any, track: int, usual: list[str]) -> np.ndarray:
    """With its axes in the order of `_AXES`."""
    axes = json.loads(dataset.attrs["dims"]) if "dims" in dataset.attrs else usual
    values = dataset[tuple(track if axis == "track" else slice(None) for axis in axes)]
    return values.transpose(np.argsort([_AXES.index(axis) for axis in axes if axis != "track"]))


def _from_analysis(file: Any, poses: Poses, _: Path) -> None:
    parts, names = _texts(file["node_names"]), _texts(file["track_names"]) if "track_names" in file else []
    # SLEAP itself saves the axes for MATLAB, unless it was told not to.
    is_turned = "dims" in file["tracks"].attrs or file["tracks"].shape[1:3] == (2, len(parts))
    usual = ["track", "xy", "node", "frame"] if is_turned else _AXES
    axes = json.loads(file["tracks"].attrs.get("dims", json.dumps(usual)))
    poses.n_frames, n_tracks = (file["tracks"].shape[axes.index(axis)] for axis in ("frame", "track"))
    for track in range(n_tracks):
        places = _of_track(file["tracks"], track, usual)
        scores = np.full(places.shape[:2], np.nan)
        if "point_scores" in file:
            scores = _of_track(file["point_scores"], track, [axis for axis in usual if axis != "xy"])
        frames = np.flatnonzero(np.isfinite(places).any(axis=(1, 2)))
        name = names[track] if track < len(names) else str(track) if n_tracks > 1 else None
        _add_track(poses, name, parts, frames, np.dstack([places, scores])[frames])
    if "video_path" in file:
        poses.properties["video"] = PureWindowsPath(_texts(file["video_path"])[0]).name


def _from_project(file: Any, poses: Poses, path: Path) -> None:
    frames, instances, metadata = file["frames"][()], file["instances"][()], file["metadata"].attrs
    if len(videos := np.unique(frames["video"])) != 1 or len(np.unique(instances["skeleton"])) != 1:
        cause = f"it holds {len(instances):,} instances in {len(videos)} videos, not one video and skeleton"
        raise InputError(path, cause, "Export each video for analysis in SLEAP, and ingest those files.")
    described = json.loads(metadata["json"])
    skeleton = described["skeletons"][int(instances["skeleton"][0])]
    parts = [described["nodes"][node["id"]]["name"] for node in skeleton.get("nx_graph", skeleton)["nodes"]]
    video = json.loads(_texts(file["videos_json"])[int(videos[0])]).get("backend", {})
    poses.properties["video"] = PureWindowsPath(str(video.get("filename", ""))).name
    poses.n_frames = max(int(frames["frame_idx"].max()) + 1, int((video.get("shape") or [0])[0]))
    if poses.n_frames > _MOST_FRAMES:
        raise ValueError(f"it counts {poses.n_frames} frames")
    counts = (frames["instance_id_end"] - frames["instance_id_start"]).astype(np.int64)
    numbers = np.repeat(frames["frame_idx"].astype(np.int64), counts)
    points = np.full((len(instances), len(parts), 3), np.nan)
    for kind, table in enumerate(("points", "pred_points")):
        if (own := instances["instance_type"] == kind).any():
            rows = file[table][()][
                instances["point_id_start"][own].astype(np.int64)[:, None] + np.arange(len(parts))
            ]
            # Before format 1.1, a pixel's corner was at its whole numbers, not its centre.
            places = np.dstack([rows["x"], rows["y"]]) - 0.5 * (metadata["format_id"] < 1.1)
            points[own, :, :2] = np.where(rows["visible"][..., None], places, np.nan)
            points[own, :, 2] = rows["score"] if kind else np.nan
    names = [json.loads(text)[1] for text in _texts(file["tracks_json"])] if file["tracks_json"].size else []
    tracks, has_tracks = instances["track"], (instances["track"] >= 0).any()
    if has_tracks and (tracks < 0).any():
        poses.notes.append(f"{(tracks < 0).sum():,} instance(s) that belong to no track were left out.")
    # A person's instance goes before a predicted one, and then the higher score.
    order = np.lexsort((-np.nan_to_num(instances["score"]), instances["instance_type"]))
    for track in np.unique(tracks[tracks >= 0]) if has_tracks else [-1]:
        own = order[tracks[order] == track]
        seen, best = np.unique(numbers[own], return_index=True)
        if not has_tracks and (spare := (instances["instance_type"][own] == 1).sum() - len(seen)) > 0:
            poses.notes.append(
                f"It has no tracks, so each frame's best instance was kept and {spare:,} were left out. "
                "If it shows several animals, track them in SLEAP first."
            )
        _add_track(poses, names[track] if has_tracks else None, parts, seen, points[own[best]])
