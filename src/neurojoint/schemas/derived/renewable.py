"""The base of computed tables whose `default` has improved since the first release."""

import warnings

from neurojoint.schemas.derived.base import Computed
from neurojoint.schemas.derived.inputs import Key, Row


class Renewable(Computed):
    """`populate --renew` can replace its `default`. Its `compute` takes a further input, and ignores it."""

    def current_inputs(self, key: Key) -> Row | None:
        """With the set's values, so that a job begun before the set was replaced stores nothing."""
        inputs = super().current_inputs(key)
        return inputs and inputs | {"method": self.parameters.values(key["params"])}

    def run_job(self, key: Key) -> bool:
        made = super().run_job(key)
        if made and key["params"] == "default" and self.parameters.is_default_superseded():
            warnings.warn(
                f"This lab's default of {type(self).__name__} has the old method, so its new results are "
                "outdated too. An admin's `neurojoint populate --renew` replaces it.",
                stacklevel=1,
            )
        return made
