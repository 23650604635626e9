"""Read a table of ages and deaths."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

__all__ = ["AGES", "WHERE", "read_deaths"]

AGES = range(50, 101)
YEAR = "2000"
WHERE = (
    "Pass --deaths a CSV file with the columns age and deaths, or Denmark's Deaths_1x1.txt from "
    "the Human Mortality Database (https://www.mortality.org)."
)

_Row = tuple[int, list[str]]  # a line's number and its cells


def read_deaths(path: str | Path) -> list[float]:
    """The deaths at each of `AGES`.

    The columns are `age` and `deaths` (or `total`), in any order and among any others. If a
    column `year` holds several years, the paper's is used.

    Raises:
        ValueError: if an age is missing or repeated, or a number is unreadable or ambiguous.
    """
    header, rows = _split(_decode(Path(path).read_bytes()))
    records = [(line, dict(zip(header, cells, strict=False))) for line, cells in rows]
    if len({record.get("year") for _, record in records} - {None, ""}) > 1:
        records = [(line, record) for line, record in records if record.get("year") == YEAR]
        if not records:
            raise ValueError(f"the table has several years, but not {YEAR}; keep only one")
    found: dict[int, float] = {}
    for line, record in records:
        age = _age(record.get("age", ""), line)
        if age is None or age not in AGES:
            continue
        if age in found:
            raise ValueError(f"line {line} repeats the age {age}; give one row for each age")
        found[age] = _count(record.get("deaths", record.get("total", "")), line)
    if missing := [age for age in AGES if age not in found]:
        raise ValueError(
            f"the table has no row for the age {missing[0]}; it needs one for each of "
            f"{AGES[0]} to {AGES[-1]}"
        )
    if sum(count > 0 for count in found.values()) < 2:
        raise ValueError(f"the table needs deaths at several ages from {AGES[0]} to {AGES[-1]}")
    return [found[age] for age in AGES]


def _decode(raw: bytes) -> str:
    if raw.startswith(b"PK\x03\x04"):
        raise ValueError("this is a workbook or a zip archive; save the table as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"  # only ASCII cells are used, so a code page does no harm
    return unicodedata.normalize("NFKC", raw.decode(encoding, errors="replace"))


def _split(text: str) -> tuple[list[str], list[_Row]]:
    """The header, and the rows below it. The delimiter is the one that reveals a header."""
    lines = [line.strip(" \x1a\ufeff") for line in text.splitlines()]
    for delimiter in ",;\t| ":
        source = [" ".join(line.split()) for line in lines] if delimiter == " " else lines
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip().lower() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for index, (_, header) in enumerate(rows):
            if "age" in header and {"deaths", "total"} & set(header):
                _check_shape(header, rows[index + 1 :])
                return header, [row for row in rows[index + 1 :] if row[1] != header]
    raise ValueError(f"no line names the columns age and deaths. {WHERE}")


def _check_shape(header: list[str], rows: list[_Row]) -> None:
    for name in ("age", "deaths", "total", "year"):
        if header.count(name) > 1:
            raise ValueError(f"two columns are named {name}; keep one")
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if any(cells[width:]) and cells[0][:1].isdigit():
            raise ValueError(
                f"line {line} has more cells than the header; remove any thousands separators"
            )


def _age(cell: str, line: int) -> int | None:
    """A whole age, or None for a note, a total or an open group above `AGES`, such as 110+."""
    age = _number(cell.removesuffix("+"))
    if age is not None and age.is_integer():
        if not cell.endswith("+"):
            return int(age)
        if age > AGES[-1]:
            return None
    if cell[:1].isdigit():
        raise ValueError(f"line {line} has the age {cell!r}; give single whole years")
    return None


def _count(cell: str, line: int) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
        raise ValueError(
            f"line {line} has {cell!r} deaths, which may be thousands or decimals; "
            "use no thousands separator, and at most two decimals"
        )
    if (count := _number(cell)) is None:
        raise ValueError(f"line {line} has {cell!r} deaths; give a plain number, zero or more")
    return count


def _number(cell: str) -> float | None:
    """A non-negative number, with a decimal point or comma, and perhaps spaces in the thousands."""
    plain = re.sub(r"(?<=\d)[ '\u2019](?=\d{3})", "", cell).replace(",", ".")
    return float(plain) if re.fullmatch(r"\+?\d+(\.\d*)?(e[+-]?\d{1,2})?", plain) else None
