"""The tables that commands read and write."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from mmlr_bayes._helpers.atomic import replacing
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.errors import InputError, explain
from mmlr_bayes.tables.columns import fold
from mmlr_bayes.tables.files.lookalikes import Spellings
from mmlr_bayes.tables.files.table import read_table, read_with_spellings
from mmlr_bayes.tables.files.values import FORMULA_START

PICTURES = (".png", ".pdf", ".svg")


def read_data(options: Namespace) -> tuple[pd.DataFrame, Spellings]:
    """Read the data file, and what `respelt` needs."""
    names = (
        "encoding",
        "decimal",
        "separator",
        "dayfirst",
        "header",
        "sheet",
        "missing",
        "match_case",
    )
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    return read_with_spellings(options.data, **given)


def respelt(table: pd.DataFrame, spellings: Spellings) -> pd.DataFrame:
    """Write ids such as 0001 as the data file did, so that an output can be joined to it."""
    table = table.copy()
    for place, (name, values) in enumerate(list(table.items())):
        spelt = spellings.get(fold(name))
        if spelt and values.dtype.kind in "iO":
            cells = [None if pd.isna(value) else spelt.get(value, str(value)) for value in values]
            table.isetitem(place, pd.array(cells, dtype=object))
    return table


def read_matrix(path: Path, options: Namespace, sheet: str | None = None) -> pd.DataFrame:
    """Read a small side table. It may be saved unlike the data, so options are a last resort."""
    try:
        return read_table(path, encoding=options.encoding, sheet=sheet)
    except InputError:
        pass
    try:
        return read_table(path, encoding=options.encoding, sheet=sheet, decimal=options.decimal)
    except InputError as error:  # These flags are for the data alone.
        raise InputError(re.sub(r", or [^.]*⟦header=⟧", "", explain(error))) from None


def named_states(options: Namespace) -> list[Any] | None:
    """Read --states. Whole numbers are numbers, as in a file, unless 7 and 007 would merge."""
    states = options.states
    if states and all(re.fullmatch(r"-?\d+", state) for state in states):
        numbers = list(map(int, states))
        states = numbers if len(set(numbers)) == len(set(states)) else states
    return states or None


def chain_file(options: Namespace) -> Path | None:
    """Return the file of rates or of probabilities, if one was named."""
    path: Path | None = options.rates or options.probabilities
    return path


def read_environment(options: Namespace) -> Environment | None:
    """Read that file."""
    path = chain_file(options)
    if path is None:
        if options.states:
            raise InputError("--states labels a rate matrix, so it needs --rates.")
        return None
    try:
        rates = read_matrix(path, options, options.rates_sheet)
    except InputError as error:
        raise InputError(explain(error).replace("⟦sheet=", "⟦rates_sheet=")) from None
    try:
        if options.probabilities:
            period = 1 if options.period is None else options.period
            return Environment.from_probabilities(rates, period, named_states(options))
        return Environment(rates, named_states(options))
    except InputError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def as_csv(table: pd.DataFrame) -> str:
    """Format a table so that a spreadsheet reads its text as text, never as a formula."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA_START, cell) else cell

    safe = table.apply(lambda values: values if values.dtype.kind != "O" else values.map(guard))
    return str(safe.rename(columns=guard).to_csv(index=False, lineterminator="\n"))


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, with the mark that Excel needs if there is more than ASCII."""
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def emit(table: pd.DataFrame, path: Path | None) -> None:
    """Write a CSV to a file, whole or not at all, or to standard output."""
    if path is None:
        if hasattr(sys.stdout, "reconfigure"):  # Data must not be bent to a code page.
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(as_csv(table))
        return
    with replacing(path) as temporary:
        write_text(temporary, as_csv(table))
    print(f"Wrote {len(table):,} rows to {path}.")


def protect_inputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse to write over a file that the command reads."""
    for output in outputs:
        if output and any(source and source.resolve() == output.resolve() for source in inputs):
            raise InputError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )
