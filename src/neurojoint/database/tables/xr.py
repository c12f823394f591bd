"""xarray, imported on first use, so that commands which make no labelled array start sooner."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable, concat
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(name)
        import xarray

        return getattr(xarray, name)


__all__ = ["DataArray", "Dataset", "Variable", "concat"]
