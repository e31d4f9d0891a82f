"""The number format of a table: its separator, decimal mark and exponent."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

MAX_COLUMNS = 100_000
# A comma may be a decimal mark and a space may be padding, so those two are tried last.
SEPARATORS = (";", "\t", "|", ",", None)

# Possessive, so that a long run of digits cannot make the match quadratic.
_NUMBER = r"[-+−]?(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eEdD][-+]?\d++|[-+]\d{3})?"
_ONE_NUMBER = re.compile(rf"{_NUMBER}|[-+]?(?i:nan|inf|infinity)")
_SEVERAL_NUMBERS = re.compile(rf"{_NUMBER}(?:\s+{_NUMBER})+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def is_number(field: str) -> bool:
    """Whether a field is a number in any dialect, finite or not."""
    return _ONE_NUMBER.fullmatch(field) is not None


@dataclass(frozen=True)
class Dialect:
    """`separator` is `None` for runs of white space; `fortran` means exponents such as 1.0D-03."""

    separator: str | None = None
    decimal: str = "."
    fortran: bool = False

    def split(self, line: str) -> list[str]:
        """The fields of a line, without quotes or padding."""
        if '"' not in line:
            return [field.strip() for field in line.split(self.separator)]
        if self.separator is None:
            line = line.replace("\t", " ").strip()
        try:
            fields = next(
                csv.reader([line], delimiter=self.separator or " ", skipinitialspace=True)
            )
        except csv.Error:
            fields = line.split(self.separator)
        return [field.strip() for field in fields]

    def filled(self, line: str) -> list[str]:
        """The fields without the empty ones that spreadsheets leave at the end of a line."""
        fields = self.split(line)
        while fields and not fields[-1]:
            fields.pop()
        return fields


def detect_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect of some lines that are mostly rows of data."""
    candidates = [Dialect(separator) for separator in SEPARATORS]
    votes = [sum(_reads_as_row(dialect, line) for line in lines) for dialect in candidates]
    dialect = next(d for d, count in zip(candidates, votes, strict=True) if 2 * count >= max(votes))
    if dialect.separator == "," and _one_column_with_decimal_commas(lines):
        dialect = Dialect(";")
    return dialect_with(dialect.separator, lines)


def dialect_with(separator: str | None, lines: Sequence[str]) -> Dialect:
    """The dialect of some lines whose separator is known."""
    dialect = Dialect(separator)
    numbers = [field for line in lines for field in dialect.split(line) if is_number(field)]
    commas = [field for field in numbers if "," in field]
    # Numbers with the rarer mark stay unread, and are reported if their column is used.
    decimal_comma = len(commas) > sum("." in field for field in numbers)
    if dialect.separator != ";" and all(_THOUSANDS.fullmatch(field) for field in commas):
        decimal_comma = False
    fortran = any("d" in field.lower() for field in numbers)
    return Dialect(dialect.separator, "," if decimal_comma else ".", fortran)


def _reads_as_row(dialect: Dialect, line: str) -> bool:
    if dialect.separator is not None and dialect.separator not in line:
        return False
    fields = dialect.split(line)
    # `1,5 2,5` is two numbers, and a tab may be mere white space. A semicolon always separates.
    if dialect.separator in (",", "\t") and any(map(_SEVERAL_NUMBERS.fullmatch, fields)):
        return False
    return any(map(is_number, fields))


def _one_column_with_decimal_commas(lines: Sequence[str]) -> bool:
    """Whether `1,5` stands under one name, and so is one number and not two."""
    first, *rest = (line.strip() for line in lines)
    one_name = "," not in first and len(first.split()) == 1 and not is_number(first)
    return one_name and all(map(is_number, rest))
