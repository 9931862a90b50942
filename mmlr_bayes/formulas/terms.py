"""One side of a formula, with the state that it learned from the training rows."""

from __future__ import annotations

import ast
import copy
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor

from mmlr_bayes._helpers.numerics import collinear, triangular_factor
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, collect_warnings, explain, listing, name_rows, plain, warn
from mmlr_bayes.formulas import expression
from mmlr_bayes.formulas.arithmetic import as_real
from mmlr_bayes.formulas.grammar import Side, parse_side, quoted
from mmlr_bayes.tables.columns import (
    column,
    holds_numbers,
    is_listed,
    is_numeral,
    numbers,
    quantity,
    require_finite,
)
from mmlr_bayes.tables.money import split_amount
from mmlr_bayes.tables.times import parse_iso

_MANY = 20  # Real categories are seldom more.
# Past these, one copy of a two-state fit's covariance takes 0.8 GB, and one of the matrix 8 GB.
_MOST_COLUMNS = 5_000
_MOST_CELLS = 10**9


class _Materializer(PandasMaterializer):
    """Leaves formulaic only the coding of categories and the products of factors."""

    values: dict[str, Any]

    @PandasMaterializer.override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        return self.values[expr], set()


@dataclass(frozen=True, eq=False)
class Terms:
    """A recipe for a matrix. Every field is plain data, so it can be stored.

    `names` are the matrix's columns and `origins` the formula term behind each. `categories` has
    an entry for every factor: its categories, or None if it is numeric. `real` is false only
    for a stored fit whose terms were computed in the columns' own types.
    """

    formula: str
    side: str
    columns: tuple[str, ...]
    names: tuple[str, ...] = ()
    origins: tuple[str, ...] = ()
    transforms: dict[str, Any] | None = None
    categories: dict[str, list[Any] | None] | None = None
    real: bool = True

    @classmethod
    def parse(cls, formula: str, side: str, frame: pd.DataFrame) -> Terms:
        """Find the columns that the formula reads."""
        parsed = parse_side(formula, side)
        available = {*frame.columns, *frame.index.names}
        if side == "lhs" and parsed.doubts:
            doubt = parsed.doubts[0]
            raise InputError(f"In the response of {formula!r}, {doubt.message} {doubt.advice}")
        found = [expression.column_nodes(tree, available) for tree in parsed.trees.values()]
        return cls(formula, side, tuple({name: 0 for nodes in found for name in nodes.values()}))

    @property
    def _side(self) -> Side:
        return parse_side(self.formula, self.side)

    def trees_of(self, name: str) -> list[ast.expr]:
        """List the factors that read a column."""
        trees = self._side.trees.values()
        return [t for t in trees if name in expression.column_nodes(t, self.columns).values()]

    @property
    def labels(self) -> set[str]:
        """The columns that are taken as labels, even if they hold numbers."""
        found = [expression.label_columns(tree, self.columns) for tree in self._side.trees.values()]
        return {name for name in self.columns if (self.categories or {}).get(name)}.union(*found)

    @property
    def dated(self) -> set[str]:
        """The columns that are taken as dates, even if they hold text."""
        trees = self._side.trees.values()
        return {name for tree in trees for name in expression.dated_columns(tree, self.columns)}

    def read(self, frame: pd.DataFrame, role: str = "the formula") -> list[pd.Series]:
        """Take the formula's columns from a user's table."""
        labels = self.labels
        for name in self.columns:
            is_text = column(frame, name, role).dtype.kind == "O" and name not in labels
            unlisted = is_text and is_numeral(frame, name) and not is_listed(frame, name)
            if unlisted and self._needs_text(name, frame, role):
                labels.add(name)
        found = [(column if n in labels else quantity)(frame, n, role) for n in self.columns]
        dated = self.dated
        return [_as_dates(values) if values.name in dated else values for values in found]

    def _needs_text(self, name: str, frame: pd.DataFrame, role: str) -> bool:
        """Tell whether a term matches a column with other text, or fails on it as numbers."""
        text = {n for n in self.columns if column(frame, n, role).dtype.kind == "O"}
        with collect_warnings():  # This is only a trial.
            data = {
                n: (column if n in self.labels else quantity)(frame, n, role) for n in self.columns
            }
        for tree in self.trees_of(name):
            if any(name in pair and pair <= text for pair in expression.matched(tree, data)):
                return True
            try:
                expression.evaluate(tree, data, {})
            except Exception:  # If it fails on the text too, `_factors` says why.
                return True
        return False

    def learn(self, frame: pd.DataFrame, most: int = _MOST_COLUMNS) -> tuple[Terms, Floats]:
        """Evaluate on the training rows, and remember the transforms' state.

        The matrix may have `most` columns.
        """
        state: dict[str, Any] = {}
        values = self._factors(frame, state)
        listed = self._listed_categories(frame)
        _check_categories(listed, values, frame.index)
        widths = {name: _width(value, listed.get(name)) for name, value in values.items()}
        self._check_size(widths, len(frame), most)
        matrix, spec = self._assemble(values, frame.index)
        categories = {
            factor: [*map(plain, found["categories"])] if "categories" in found else None
            for factor, (_, found) in spec.encoder_state.items()
        }
        origins = [str(term) for term, places in spec.term_indices.items() for _ in places]
        names = tuple(spec.column_names)
        twice = [name for name, count in Counter(names).items() if count > 1]
        if twice:
            raise InputError(f"Two terms are called {listing(twice)}. Rename a column or category.")
        learned = replace(
            self, names=names, origins=tuple(origins), transforms=state, categories=categories
        )
        for message in learned.doubts():
            warn(f"In {self.formula!r}, {message}")
        return learned, matrix

    def check_rank(self, matrix: Floats, frame: pd.DataFrame) -> None:
        """Refuse terms that are collinear."""
        if not self.names:
            raise InputError(f"The formula {self.formula!r} has no terms. Use 'y ~ 1' at least.")
        # With fewer rows than terms there is always a dependence, and priors can still settle it.
        if len(matrix) < matrix.shape[1]:
            return
        names = collinear(triangular_factor(matrix), self.names)
        if names:
            raise InputError(
                self.rare_category(frame, names, 1)
                or f"The terms {listing(names, 10)} of {self.formula!r} are collinear: one is "
                "zero, or a combination of the others. Remove one of them."
            )

    def _check_size(self, widths: dict[str, int], rows: int, most: int) -> None:
        """Refuse a matrix that is too large, before it is made."""
        sizes = {
            str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors)
            for term in self._side.terms
        }
        total = sum(sizes.values())
        limit = min(most, _MOST_CELLS // max(rows, 1))
        if total > limit:
            widest = max(sizes, key=sizes.__getitem__)
            raise InputError(
                f"The formula {self.formula!r} makes at least {total:,} columns, and {widest!r} "
                f"makes {sizes[widest]:,} of them. The limit is {limit:,} for {rows:,} rows. "
                "Merge categories, or leave the term out. If it is an id, write (1 | id) in the "
                "model's formula instead, which gives each a level. Or name its column in "
                "⟦groups=⟧, so that rows which share it may be dependent."
            )

    def doubts(self) -> Iterator[str]:
        """Word what is doubtful about the formula, now that its categories are known."""
        categories = self.categories or {}
        for doubt in self._side.doubts:
            if not any(categories.get(name) or name.startswith("C(") for name in doubt.factors):
                yield f"{doubt.message} {doubt.advice}"
            elif not doubt.for_numbers:
                yield doubt.message
        for term in self._side.terms:
            if str(term) not in self.origins:
                yield (
                    f"the term {str(term)!r} is left out: it has a single category, or the other "
                    "terms already cover it."
                )

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Evaluate on new rows, with the training state."""
        if not len(frame):
            return np.empty((0, len(self.names)))
        values = self._factors(frame, copy.deepcopy(self.transforms or {}))
        _check_categories(self.categories or {}, values, frame.index)
        matrix, spec = self._assemble(values, frame.index)
        if tuple(spec.column_names) != self.names:
            raise InputError(
                f"On these rows the formula gives {listing(spec.column_names, 20)}, but the fit "
                f"has {listing(self.names, 20)}. Give each column the type it had in training."
            )
        return matrix

    @property
    def offsets(self) -> tuple[str, ...]:
        """The offsets, as they are written."""
        return self._side.offsets

    @property
    def varying(self) -> str | None:
        """The column of ``(1 | id)``, if there is one. It is not among the `columns`."""
        return self._side.varying

    def offset(self, frame: pd.DataFrame) -> Floats | None:
        """Add up the offsets on some rows, if the formula has any."""
        if not self.offsets:
            return None
        total = np.zeros(len(frame))
        values = self._factors(frame, copy.deepcopy(self.transforms or {})) if len(frame) else {}
        for name in self.offsets if values else ():
            if np.ndim(values[name]) != 1:
                raise InputError(f"The term {name!r} must be one number for each row.")
            found = numbers(_labels(values[name]).set_axis(frame.index).rename(name))
            require_finite(f"The term {name!r}", found, frame.index)
            total += found
        return total

    def value(self, tree: ast.expr, frame: pd.DataFrame) -> Any:
        """Evaluate a part of a term, with the training state."""
        state = copy.deepcopy(self.transforms or {})
        return expression.evaluate(tree, self._data(frame), state, real=self.real)

    def rare_category(self, frame: pd.DataFrame, tied: Sequence[str], each: int) -> str | None:
        """Name a category of the `tied` columns that has too few rows for `each` slope a term."""
        involved = {self.origins[self.names.index(name)] for name in tied}
        values = self._factors(frame, copy.deepcopy(self.transforms or {}))
        for name, value in values.items():
            terms = [str(t) for t in self._side.terms if name in [f.expr for f in t.factors]]
            if np.ndim(value) != 1 or not involved.intersection(terms):
                continue
            labels = _labels(value)
            counts = labels.value_counts().loc[lambda found: found > 0]
            coded = (self.categories or {}).get(name) or len(counts) == 2
            if coded and len(counts) > 1 and counts.iloc[-1] < each * len(terms):
                rows = name_rows(labels == counts.index[-1], frame.index)
                return (
                    f"The category {listing(counts.index[-1:])} of {name!r} has only {rows}, too "
                    f"few for its {each * len(terms)} coefficients. Merge it with another, or "
                    "leave it out."
                )
        return None

    def _data(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: frame[name].reset_index(drop=True) for name in self.columns}

    def _factors(self, frame: pd.DataFrame, state: dict[str, Any]) -> dict[str, Any]:
        data = self._data(frame)
        values = {}
        for name, tree in self._side.trees.items():
            if name in data and isinstance(tree, ast.Name):
                values[name] = self._bare(frame[name]).reset_index(drop=True)
                continue
            try:
                value = expression.evaluate(tree, data, state, real=self.real)
            except Exception as error:  # A formula is Python, so it can fail in any way.
                raise InputError(
                    f"The term {name!r} cannot be evaluated. {_cause(error, tree, frame, data)}"
                ) from None
            if not isinstance(value, dict) and np.shape(value)[:1] != (len(frame),):
                raise InputError(f"The term {name!r} does not have a value for each row.")
            if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and value.ndim == 1:
                value = value if hasattr(value, "__wrapped__") else pd.Series(value, dtype=object)
            values[name] = value
        return values

    def _bare(self, values: pd.Series) -> pd.Series:
        """Read a column that is a term by itself as the user means it."""
        if self.categories is not None:
            if self.categories.get(str(values.name)) is not None:
                return values.astype(object)
        elif isinstance(values.dtype, pd.CategoricalDtype) and self.side != "lhs":
            return values.cat.remove_unused_categories()
        elif not holds_numbers(values):
            _refuse_disguised_numbers(values, response=self.side == "lhs")
            if self.side != "lhs":
                return values
        return values if values.dtype.kind in "bif" else pd.Series(numbers(values), values.index)

    def _listed_categories(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Find each ``C(g, levels=...)``, which may have left a category out."""
        return {
            name: list(found)
            for name, tree in self._side.trees.items()
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"
            for word in tree.keywords
            if word.arg == "levels" and np.iterable(found := self.value(word.value, frame))
        }

    def _assemble(self, values: dict[str, Any], index: pd.Index) -> tuple[Floats, ModelSpec]:
        spec = ModelSpec(
            formula=self._side.terms,
            output="numpy",
            na_action="ignore",  # type: ignore[arg-type]
            encoder_state={
                factor: (Factor.Kind.NUMERICAL, {})
                if found is None
                else (Factor.Kind.CATEGORICAL, {"categories": list(found)})
                for factor, found in (self.categories or {}).items()
            },
        )
        materializer = _Materializer(pd.DataFrame(index=range(len(index))), context={})
        materializer.values = {name: self._numeric(name, value) for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                result: Any = materializer.get_model_matrix(spec)
            matrix = np.array(result, dtype=float, order="C")
        except (
            Exception
        ) as error:  # Contrasts and categories are the user's, and can fail in any way.
            raise InputError(f"The formula {self.formula!r} cannot be evaluated: {error}") from None
        for name, term in zip(result.model_spec.column_names, matrix.T, strict=True):
            require_finite(f"The term {name!r}", term, index)
        return matrix, result.model_spec

    def _numeric(self, name: str, value: Any) -> Any:
        if hasattr(value, "__formulaic_metadata__"):
            return value
        if getattr(getattr(value, "dtype", None), "kind", "f") in "mMc":
            raise InputError(
                f"The term {name!r} holds times or complex numbers, not real ones. Compute it as "
                "a column of numbers, or use C() for categories."
            )
        value = np.asarray(value) if isinstance(value, list | tuple) else value
        return as_real(value) if self.real else value


def _check_categories(categories: dict[str, Any], values: dict[str, Any], index: pd.Index) -> None:
    """Refuse an unseen category, which formulaic would code as the reference one."""
    for name, known in categories.items():
        if known is None:
            continue
        unseen = ~_labels(values[name]).isin(known)
        if unseen.any():
            raise InputError(
                f"{name!r} has categories that the model was not given: "
                f"{listing(_labels(values[name])[unseen].unique())} ({name_rows(unseen, index)}). "
                f"It knows {listing(known, 20)}. Recode or remove those rows."
            )


def _width(value: Any, categories: list[Any] | None) -> int:
    """Count a factor's columns. Categories have at least one for each but the reference."""
    if categories is not None:
        return max(len(categories) - 1, 1)
    if isinstance(value, dict):
        return len(value)
    if np.ndim(value) != 1:
        return int(np.shape(value)[-1])
    labels = _labels(value)
    metadata = getattr(value, "__formulaic_metadata__", None)
    if labels.dtype.kind == "O" or (metadata and metadata.kind is Factor.Kind.CATEGORICAL):
        return max(int(labels.nunique()) - 1, 1)
    return 1


def _labels(value: Any) -> pd.Series:
    return pd.Series(getattr(value, "__wrapped__", value))


def _cause(error: Exception, tree: ast.expr, frame: pd.DataFrame, data: dict[str, Any]) -> str:
    """Text among a term's columns is a likelier cause than whatever NumPy made of it."""
    if "truth value of" in str(error):
        return (
            "It takes a whole column as one value. For 'and' or 'or', write (a > 1) & (b > 1) or "
            "(a > 1) | (b > 1). For a choice, write np.where(a > 1, a, b) or np.maximum(a, b)."
        )
    if str(error).startswith("C() got"):
        return f"{error}. For a reference category, write C(g, Treatment('a'))."
    if isinstance(error, TypeError | ValueError) and not isinstance(error, InputError):
        for name in expression.column_nodes(tree, data).values():
            try:
                numbers(frame[name])
            except InputError as cause:
                return f"{explain(cause)} ({error})"
    return str(error)


def _refuse_disguised_numbers(values: pd.Series, *, response: bool) -> None:
    """One stray word would turn a numeric column into hundreds of categories."""
    distinct = pd.Series(values.unique()).astype(str).str.replace(",", ".")
    if len(distinct) > _MANY:  # Amounts such as (1.5), 1.5- or $5; a few may be real labels.
        amounts = [(split_amount(cell) or [cell])[0] for cell in distinct[:1000]]
        distinct = pd.Series(amounts).str.strip("()$€£%- ")
    mostly_numbers = pd.to_numeric(distinct, errors="coerce").notna().mean() > 0.75
    if response or mostly_numbers or values.dtype.kind in "mMc":
        try:
            numbers(values)
        except InputError as error:
            if response:
                raise
            hint = f" For categories, write C({quoted(values.name)}) in the formula."
            raise InputError(f"{explain(error)}{hint}") from None


def _as_dates(values: pd.Series) -> pd.Series:
    """Read dates that are text. Their gaps stay, for whoever requires the rows to be complete."""
    if values.dtype.kind != "O":
        return values
    dates = parse_iso(values)
    unread = dates.isna() & values.notna()
    if unread.any():
        raise InputError(
            f"Column {values.name!r} must hold dates such as 2024-03-31 14:00, but has "
            f"{listing(values[unread].unique(), 3)} at {name_rows(unread, values.index)}."
        )
    return dates
