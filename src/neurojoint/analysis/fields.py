"""Place fields: connected patches of a map that stand out from the rest."""

from dataclasses import dataclass

import numpy as np

from neurojoint.analysis.maps import Grid, peak

_LARGEST_SHARE = 0.5  # of the visited bins; a cell that fires nearly everywhere has no field
_MAX_STRAY_PEAKS = 20


@dataclass(frozen=True)
class FieldRules:
    threshold: float  # share of the peak that every bin of a field reaches
    min_peak: float
    min_bins: int
    min_dwell: float  # s


def find_fields(
    values: np.ndarray, occupancy: np.ndarray, grid: Grid, rules: FieldRules
) -> tuple[list[dict[str, float]], np.ndarray]:
    """The fields of one map, highest first, and the field of each bin (-1 for none)."""
    largest = _LARGEST_SHARE * np.count_nonzero(~np.isnan(values))
    masks = [
        mask
        for mask in _patches(values, occupancy, rules)
        if mask.sum() <= largest and values[mask].max() >= rules.min_peak
    ]
    masks.sort(key=lambda mask: -values[mask].max())
    numbers = np.full(values.shape, -1, dtype=np.int32)
    for number, mask in enumerate(masks):
        numbers[mask] = number
    return [_described(number, values, mask, grid) for number, mask in enumerate(masks)], numbers


def _patches(values: np.ndarray, occupancy: np.ndarray, rules: FieldRules) -> list[np.ndarray]:
    """Bins that touch by a side or a corner. A peak in a patch too slight to be a field sets no threshold:
    one spike where the animal hardly went would hide the true fields."""
    from scipy import ndimage

    values = np.nan_to_num(values)
    for _ in range(_MAX_STRAY_PEAKS):
        highest = values.max()
        if highest <= 0 or highest < rules.min_peak:
            break
        patches, _ = ndimage.label(values >= rules.threshold * highest, np.ones((3,) * values.ndim))
        sizes, dwell = np.bincount(patches.ravel()), np.bincount(patches.ravel(), occupancy.ravel())
        solid = (sizes >= rules.min_bins) & (dwell >= rules.min_dwell)
        if solid[top := patches.flat[values.argmax()]]:
            return [patches == patch for patch in np.flatnonzero(solid[1:]) + 1]
        values[patches == top] = 0
    return []


def _described(number: int, values: np.ndarray, mask: np.ndarray, grid: Grid) -> dict[str, float]:
    """The centre is weighted by the map. The size is a length or an area."""
    weights, where = values[mask], np.nonzero(mask)
    center = [float(weights @ axis[at] / weights.sum()) for axis, at in zip(grid.centers, where, strict=True)]
    highest, peak_at = peak(np.where(mask, values, np.nan), grid)
    return {
        "field": number,
        "field_peak": highest,
        "field_bins": len(weights),
        "field_size": len(weights) * np.prod([edges[1] - edges[0] for edges in grid.edges]),
        **by_axis("field_peak", peak_at),
        **by_axis("field_center", center),
    }


def by_axis(prefix: str, values: list[float]) -> dict[str, float]:
    return {f"{prefix}_{axis}": value for axis, value in zip("xy", values, strict=False)}
