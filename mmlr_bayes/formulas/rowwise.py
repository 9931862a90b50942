"""Refuse to predict with a term whose value in one row depends on the other rows."""

import ast
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.errors import InputError, explain
from mmlr_bayes.formulas import expression
from mmlr_bayes.formulas.grammar import parse_side
from mmlr_bayes.formulas.terms import Terms


def why_not_rowwise(terms: Terms, training: pd.DataFrame) -> str | None:
    """Evaluate on some training rows alone, and say so if their values differ from those among all.

    Each call is tried by itself, since a comparison around it can hide a change of its value.
    """
    probes = [[0], [-1], np.arange(len(training))[:-100:-2]]
    for name, tree in parse_side(terms.formula, terms.side).trees.items():
        reads = expression.column_nodes(tree, terms.columns)
        for part in expression.row_parts(tree):
            if not any(node in reads for node in ast.walk(part)):
                continue
            try:
                if not _is_rowwise(terms, part, training, probes):
                    return _refusal(f"The term {name!r}")
            except NameError:  # It reads a comprehension's variable, and so cannot stand alone.
                continue
            except MemoryError:
                raise
            except Exception as error:  # A formula is Python, so it can fail in any way.
                return _refusal(f"The term {name!r}", error)
    matrix = terms.matrix(training)
    for probe in probes:
        try:
            if not _same(terms.matrix(training.iloc[probe]), matrix, probe):
                return _refusal("A term of the formula")
        except InputError as error:
            return _refusal("A term of the formula", error)
    return None


def _is_rowwise(terms: Terms, part: ast.expr, training: pd.DataFrame, probes: list[Any]) -> bool:
    whole = terms.value(part, training)
    if isinstance(whole, Number | str | np.generic | pd.Timestamp | pd.Timedelta):
        return False
    if not isinstance(whole, np.ndarray | pd.Series):
        return True  # A method or an accessor, whose result is tried in its turn.
    return len(whole) == len(training) and all(
        _same(terms.value(part, training.iloc[probe]), whole, probe) for probe in probes
    )


def _same(part: Any, whole: Any, probe: Any) -> bool:
    part = np.asarray(part)
    whole = np.asarray(whole)
    if part.shape != whole[probe].shape:
        return False
    if whole.dtype.kind != "f":
        return bool(((part == whole[probe]) | (pd.isna(part) & pd.isna(whole[probe]))).all())
    size = np.abs(np.where(np.isfinite(whole), whole, 0)).max(axis=0)
    return bool(np.isclose(part, whole[probe], 0, 1e-7 * size, equal_nan=True).all())


def _refusal(subject: str, error: Exception | None = None) -> str:
    if error is not None:
        subject += f" fails when it is tried on a few rows ({explain(error)}) and so probably"
    return (
        f"{subject} depends on the other rows of the table. It cannot be applied to new rows. "
        "Use center() or scale(), which remember their training values, write the number in the "
        "formula, or compute the term as a column."
    )
