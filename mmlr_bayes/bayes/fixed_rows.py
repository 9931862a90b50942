"""A PyMC model that guards its data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

from mmlr_bayes.errors import InputError

_DATA = ("x", "z", "duration", "sojourn_mean")


class FixedRows(pm.Model):
    """A model whose regressors may be replaced, but not the rows that its chain was built for."""

    def set_data(self, name: str, values: Any, coords: Any = None) -> None:
        """Set a data variable, or refuse and undo earlier changes, so none is half applied."""
        built = self.__dict__.setdefault(
            "_built", {key: self[key].get_value() for key in _DATA if key in self.named_vars}
        )
        if name in built and not (
            np.shape(values) == built[name].shape
            and (name in {"x", "z"} or np.array_equal(values, built[name]))
        ):
            for key, original in built.items():
                self[key].set_value(original)
            raise InputError(
                f"{name!r} cannot be changed like this: the rows, with their durations and states, "
                "are fixed when the model is built. Its data are back as they were built. For "
                "other rows use fit.predict, or build another model."
            )
        super().set_data(name, values, coords)
