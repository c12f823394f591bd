"""A classifier's predictions as one cell type per cell, for the converters that follow."""

from pathlib import Path
from typing import Any

import numpy as np

from neurojoint.cicada.job import Job
from neurojoint.cicada.yamlfile import Fields, as_list
from neurojoint.errors import InputError

_PREDICTED = {"predicted_celll_type", "predicted_cell_type"}  # CICADA's own spelling has three l


def convert_cell_types(
    job: Job,
    cell_type_predictions_file: Any = None,
    cell_type_config_file: Any = None,
    predictions_threshold: Any = 0.5,
    unknown_cell_type_name: Any = "unknown",
) -> dict[str, Any]:
    if cell_type_predictions_file is None or cell_type_config_file is None:
        if cell_type_predictions_file is not None or cell_type_config_file is not None:
            job.notes.append("There are no cell types: they need both the predictions and their YAML file.")
        return {"cell_type_codes": None, "cell_type_names": None}
    names, binary = _categories(job.path("cell_type_config_file", cell_type_config_file), job.notes)
    scores = job.array("cell_type_predictions_file", cell_type_predictions_file, "predictions")
    scores, path = scores.astype(np.float64), job.origin("cell_type_predictions_file")
    if binary and scores.ndim and scores.size == len(scores):
        key = "predictions_threshold"
        threshold = job.literal(key, predictions_threshold).number(key) or 0.5
        scores = np.column_stack([scores.ravel() <= threshold, scores.ravel() > threshold]).astype(np.float64)
    if scores.ndim != 2 or not 0 < scores.shape[1] < 256:
        raise InputError(path, f"its shape is {scores.shape}, not cells x classes", "Save one row per cell.")
    if scores.shape[1] != len(names):
        job.notes.append(
            f"{path.name} has {scores.shape[1]} classes, and their YAML file names {len(names)}."
        )
    scores = np.nan_to_num(scores)
    best = scores.max(axis=1, keepdims=True)
    decided = (best[:, 0] > 0) & ((scores == best).sum(axis=1) == 1)
    if (unsure := int((decided & (best[:, 0] != 1)).sum())) > 0:
        job.notes.append(f"{unsure} cells of {path.name} have no class at exactly 1 and got their likeliest.")
    codes = np.where(decided, scores.argmax(axis=1), scores.shape[1]).astype(np.uint8)
    job.cell_types_file = path
    by_code = dict(enumerate(names[: scores.shape[1]]))
    return {
        "cell_type_codes": codes,
        "cell_type_names": [by_code.get(code, str(unknown_cell_type_name)) for code in codes.tolist()],
    }


def _categories(path: Path, notes: list[str]) -> tuple[list[str], bool]:
    """The names in the order of their codes, and whether the classifier is a yes-or-no one."""
    content = Fields.read(path, notes).values
    categories: dict[str, Any] = {}
    for entry in as_list(content.get("cell_type_categories")):
        categories |= entry if isinstance(entry, dict) else {str(entry): None}
    if not categories:
        raise InputError(path, "cell_type_categories is missing or empty", "List the cell types under it.")
    config = content.get("config")
    multi_class = Fields(path, config if isinstance(config, dict) else {}).flag("multi_class", default=True)
    predicted = [
        name for name, keys in categories.items() if isinstance(keys, dict) and _PREDICTED & set(keys)
    ]
    if len(predicted) > 1:
        flags = {name: Fields(path, categories[name]) for name in predicted}
        predicted = [name for name in predicted if any(map(flags[name].flag, _PREDICTED))]
    if multi_class or len(categories) != 2 or len(predicted) != 1:
        return list(categories), False
    return sorted(categories, key=lambda name: name in predicted), True
