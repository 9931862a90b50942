"""Amounts that are typed with a currency, such as ``$512.40`` or ``512,40 €``."""

import re
from typing import NamedTuple

import pandas as pd

_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|BRL|MXN|ZAR|RUB|UAH"
_CURRENCY = re.compile(rf"[A-Z]{{0,2}}[$¥]|[£¢฿\u20a0-\u20bf]|{_CODES}|kr\.?|zł|Kč")
_NUMBER = r"[.,]?\d(?:[\d.,'’\s]*\d)?"
# The currency is "¤" by now. Accountants write a debit in brackets, and zero as a dash.
_FORMS = {
    "": rf"\+?\s*¤\s*\+?({_NUMBER})|\+?({_NUMBER})\s*¤|({_NUMBER})",
    "-": rf"-\s*¤\s*({_NUMBER})|¤\s*-\s*({_NUMBER})|-\s*({_NUMBER})\s*¤?|¤\s*({_NUMBER})-"
    rf"|\(\s*¤?\s*({_NUMBER})\s*¤?\s*\)|¤\s*\(({_NUMBER})\)|\(({_NUMBER})\)\s*¤",
}
_PATTERNS = {sign: re.compile(form) for sign, form in _FORMS.items()}
_ZERO = re.compile(r"¤\s*-|-\s*¤")


class Amount(NamedTuple):
    """The number as text, with its marks as typed, and the currency, which may be absent."""

    number: str
    currency: str


def split_amount(cell: str) -> Amount | None:
    """Part a cell into number and currency; None if it is no amount."""
    found = _CURRENCY.search(cell)
    currency = found[0] if found else ""
    text = _CURRENCY.sub("¤", cell, count=1).replace("−", "-").strip()
    if _ZERO.fullmatch(text):
        return Amount("0", currency)
    for sign, pattern in _PATTERNS.items():
        match = pattern.fullmatch(text)
        if match:
            return Amount(sign + next(filter(None, match.groups())), currency)
    return None


def without_currency(text: pd.Series) -> pd.Series | None:
    """Return the numbers, still as text, if all cells are amounts in one currency."""
    numbers = {}
    currencies = set()
    for cell in text.unique():
        amount = split_amount(cell)
        if amount is None:
            return None
        numbers[cell] = amount.number
        currencies.add(amount.currency)
    return text.map(numbers).astype("string") if len(currencies - {""}) == 1 else None
