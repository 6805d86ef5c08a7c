"""Write the tables of `ppmt` as CSV, and read one back, also as a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from ..result.study_table import NUMBER_COLUMNS, usual_name

if TYPE_CHECKING:
    import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNS = ("coupled_power", "power_unit", "ppc")  # each kind of table has one in its header
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf)")


_FORMULA = r"['\s]*[=+\-@]"  # text that a spreadsheet would compute, also behind our apostrophes


def table_text(tables: list[pd.DataFrame]) -> str:
    """Return tables as one CSV, in which each label is text in one cell."""
    import pandas as pd

    table = pd.concat(tables, ignore_index=True)
    columns = [[name, *table[name].astype(object).where(table[name].notna(), "")] for name in table]
    return "".join(",".join(map(_cell, row)) + "\n" for row in zip(*columns, strict=True))


def _cell(value: object) -> str:
    """Return an entry. Quotes protect it from each separator that some spreadsheet uses."""
    if isinstance(value, Real):
        return str(value)
    text = str(value)
    if re.match(_FORMULA, text):
        text = "'" + text
    is_plain = text == text.strip() and text.isprintable() and not re.search('[,;|"]', text)
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def read_table(path: Path) -> pd.DataFrame:
    """Return the table, with numbers in the columns that `summarize` needs and text in the rest."""
    import pandas as pd

    # Labels that look the same must stay one group, however a program has spelled them.
    text = unicodedata.normalize("NFC", _decoded(path)).replace("\N{NO-BREAK SPACE}", " ")
    sign, separator = _sign_and_separator(text, path)
    lines = []
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if any(entries := [entry.strip() for entry in row]):
            lines.append((reader.line_num, entries))
    top = next(n for n, (_, entries) in enumerate(lines) if sign in map(str.lower, entries))
    names = [usual_name(name) for name in lines[top][1]]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"{path} has the column {twice[0]!r} twice; rename one")
    width = max(n for n, name in enumerate(names) if name) + 1
    rows = []
    for number, entries in lines[top + 1 :]:
        if entries == lines[top][1]:  # tables that were pasted together
            continue
        if any(entries[width:]) or len(entries) <= list(map(str.lower, names)).index(sign):
            raise ValueError(
                f"{path}, line {number}, has {len(entries)} entries under {width} names; was the "
                "file cut short, or is there a comma in a number?"
            )
        pairs = zip(names[:width], entries + [""] * width, strict=False)
        rows.append({k: _value(k, v, f"{path}, line {number}") for k, v in pairs if k})
    return pd.DataFrame(rows, columns=[name for name in names if name])


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook; save its sheet as CSV")
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a code page changes only how names look, and never a number
        return data.decode("cp1252", errors="backslashreplace")


def _sign_and_separator(text: str, path: Path) -> tuple[str, str]:
    """Return the name that shows the header, and what follows it."""
    names = "|".join(_SIGNS)
    found = re.search(rf'(?:^|[\r\n,;\t|]) *"? *({names}) *"? *([,;\t|])', text, re.IGNORECASE)
    if not found:
        raise ValueError(
            f"{path} has no column 'coupled_power', 'power_unit' or 'ppc', so it is no table of "
            "ppmt run --band --table"
        )
    return found[1].lower(), found[2]


def _value(name: str, entry: str, place: str) -> float | str | None:
    """Return an entry. An apostrophe was put before text that looks like a formula."""
    if name not in NUMBER_COLUMNS:
        return re.sub(f"^'(?={_FORMULA})", "", entry).strip() or None
    plain = entry.lstrip("'").lower().replace("\u2212", "-")
    if plain in _MISSING:
        return float("nan")
    is_count = name.startswith("n_")
    if not _NUMBER.fullmatch(plain) or (is_count and re.search(r"[.,]\d{3}$", plain)):
        raise ValueError(
            f"{place}: {name} is {entry!r}, which is no plain number; save it without thousands "
            "separators, or run ppmt again"
        )
    return float(plain.replace(",", "."))
