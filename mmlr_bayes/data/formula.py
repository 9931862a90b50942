"""One side of a formula, with the state that it learned from the training rows."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor

from mmlr_bayes._types import Floats
from mmlr_bayes.data.columns import holds_numbers, numbers, require_finite
from mmlr_bayes.data.syntax import columns_read, parse_side
from mmlr_bayes.errors import InputError, listing, name_rows, plain


class _StrictMaterializer(PandasMaterializer):
    """Refuses an unseen category, which formulaic would code as the reference level."""

    known_levels: dict[str, list[Any]]

    @PandasMaterializer.override
    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: Any) -> Any:
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        levels = self.known_levels.get(factor.expr)
        if levels is not None:
            values = pd.Series(evaluated.values.__wrapped__)
            unseen = ~values.isin(levels).to_numpy()
            if unseen.any():
                raise InputError(
                    f"{factor.expr!r} has categories that the model was not given: "
                    f"{listing(values[unseen].unique())} ({name_rows(unseen, self.data.index)}). "
                    f"It knows {listing(levels, 20)}. Recode or remove those rows."
                )
        return evaluated


@dataclass(frozen=True, eq=False)
class Terms:
    """A recipe for a matrix. Every field is plain data, so it can be stored.

    `names` are the matrix's columns and `origins` the formula term behind each. `levels` has
    an entry for every factor: its categories, or None if it is numeric.
    """

    formula: str
    side: str
    columns: tuple[str, ...]
    names: tuple[str, ...] = ()
    origins: tuple[str, ...] = ()
    transforms: dict[str, Any] | None = None
    levels: dict[str, list[Any] | None] | None = None

    @classmethod
    def parse(cls, formula: str, side: str, frame: pd.DataFrame) -> Terms:
        """Find the columns that the formula reads."""
        return cls(formula, side, tuple(columns_read(parse_side(formula, side), frame.columns)))

    def learn(self, frame: pd.DataFrame) -> tuple[Terms, Floats]:
        """Evaluate on the training rows, and remember the transforms' state."""
        matrix, spec = self._evaluate(frame)
        levels = {
            factor: [*map(plain, state["categories"])] if "categories" in state else None
            for factor, (_, state) in spec.encoder_state.items()
        }
        origins = [str(term) for term, places in spec.term_indices.items() for _ in places]
        learned = replace(
            self,
            names=tuple(spec.column_names),
            origins=tuple(origins),
            transforms=spec.transform_state,
            levels=levels,
        )
        if any("levels" in factor for factor in levels):
            learned.matrix(frame)  # `C(g, levels=...)` may have left a category out.
        return learned, matrix

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Evaluate on new rows, with the training state."""
        if not len(frame):
            return np.empty((0, len(self.names)))
        matrix, spec = self._evaluate(frame)
        if tuple(spec.column_names) != self.names:
            raise InputError(
                f"On these rows the formula gives {listing(spec.column_names, 20)}, but the fit "
                f"has {listing(self.names, 20)}. Give each column the type it had in training."
            )
        return matrix

    def _evaluate(self, frame: pd.DataFrame) -> tuple[Floats, ModelSpec]:
        levels = self.levels or {}
        spec = ModelSpec(
            formula=parse_side(self.formula, self.side),
            output="numpy",
            na_action="ignore",  # type: ignore[arg-type]
            transform_state=copy.deepcopy(self.transforms or {}),
            encoder_state={
                factor: (Factor.Kind.NUMERICAL, {})
                if found is None
                else (Factor.Kind.CATEGORICAL, {"categories": list(found)})
                for factor, found in levels.items()
            },
        )
        data = pd.DataFrame({name: self._tidy(frame[name]) for name in self.columns}, frame.index)
        materializer = _StrictMaterializer(data, context={})
        materializer.known_levels = {k: v for k, v in levels.items() if v is not None}
        try:
            with np.errstate(all="ignore"):
                result: Any = materializer.get_model_matrix(spec)
            matrix = np.array(result, dtype=float, order="C")
        except InputError:
            raise
        except Exception as error:  # A formula is Python, so it can fail in any way.
            raise InputError(f"The formula {self.formula!r} cannot be evaluated: {error}") from None
        for name, values in zip(result.model_spec.column_names, matrix.T, strict=True):
            require_finite(f"The term {name!r}", values, frame.index)
        return matrix, result.model_spec

    def _tidy(self, values: pd.Series) -> Any:
        """Give formulaic a dtype that it reads as the user means it."""
        levels = self.levels or {}
        if levels.get(str(values.name)) is not None:
            return values.astype(object)
        if isinstance(values.dtype, pd.CategoricalDtype) and values.name not in levels:
            return values.cat.remove_unused_categories()
        if holds_numbers(values) or values.name in levels:
            kind = pd.api.types.infer_dtype(values)
            exact = {"integer": np.int64, "boolean": np.bool_}.get(kind)
            return values.to_numpy(dtype=exact) if exact else numbers(values)
        if self.levels is None and values.name in self._bare_factors():
            _refuse_disguised_numbers(values, response=self.side == "lhs")
        return values

    def _bare_factors(self) -> set[str]:
        terms = parse_side(self.formula, self.side)
        return {factor.expr for term in terms for factor in term.factors}


def _refuse_disguised_numbers(values: pd.Series, *, response: bool) -> None:
    """One stray word would turn a numeric column into hundreds of categories."""
    distinct = pd.Series(values.unique()).astype(str).str.replace(",", ".")
    mostly_numbers = pd.to_numeric(distinct, errors="coerce").notna().mean() > 0.75
    if response or mostly_numbers or values.dtype.kind in "mMc":
        try:
            numbers(values)
        except InputError as error:
            hint = "" if response else f" For categories, write C({values.name}) in the formula."
            raise InputError(f"{error}{hint}") from None
