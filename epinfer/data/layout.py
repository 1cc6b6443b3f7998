"""Find the table among a file's rows: its header, and the titles, notes and totals around it."""

import itertools
import re
from collections import Counter

import numpy as np

from epinfer._errors import DataError
from epinfer.data.dates import is_date
from epinfer.data.delimited import is_comment
from epinfer.data.names import is_time_name, mentions_time
from epinfer.data.numbers import is_number
from epinfer.data.table import MAX_CELLS, Account, Cells, Table, option, plural, quote

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|insgesamt)\b\D*", re.I)


class _Rows:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.ends = np.cumsum(cells.widths)
        self.starts = self.ends - cells.widths
        self.filled = np.array([bool(word) for word in cells.words])[cells.codes]
        running = np.concatenate([[0], np.cumsum(self.filled, dtype=np.int32)])
        self.counts = running[self.ends] - running[self.starts]

    def __getitem__(self, row: int) -> list[str]:
        return [self.cells.words[i] for i in self.cells.codes[self.starts[row] : self.ends[row]]]


def find_table(cells: Cells, separator: str | None, header: int | None, account: Account) -> Table:
    """The rows below the header. `header` is its row number, if the user gave one."""
    rows = _Rows(cells)
    used = np.flatnonzero(rows.counts)
    if not used.size:
        raise DataError(f"{account.name} is empty.")
    marked = np.array([w[:1] == "#" and is_comment(w + ",") for w in cells.words])
    comments = marked[cells.codes[rows.starts[used]]]
    top = _header_row(rows, used, comments) if header is None else _numbered(rows, header, account)
    names = rows[top]
    names[0] = names[0].lstrip("# ") if re.match("# *[^ ]+$", names[0]) else names[0]

    body = used[(used > top) & ~comments]
    # Concatenated exports repeat their header.
    alike = body[(np.array(cells.words, dtype=object) == names[0])[cells.codes[rows.starts[body]]]]
    if names[0]:
        body = np.setdiff1d(body, [row for row in alike if rows[row] == rows[top]], True)
    end = len(body)
    while end and len(names) > 1 and _is_footnote(rows[body[end - 1]], len(names)):
        end -= 1
    skipped = {
        "title row": int(np.sum((used < top) & ~comments)),
        "comment": int(np.sum(comments & (used != top))),
        "footnote": len(body) - end,
    }
    extras = ", ".join(plural(count, noun) for noun, count in skipped.items() if count)
    account.add("Header", f"row {cells.rows[top]}" + (f"; skipped {extras}" if extras else ""))
    body = body[:end]
    if not body.size:
        raise DataError(f"{account.name} has no rows below its header, row {cells.rows[top]}.")

    codes = _rectangle(rows, body, len(names), account)
    filled = np.array([bool(word) for word in cells.words])
    keep = [i for i, name in enumerate(names) if name or filled[codes[:, i]].any()]
    names = [" ".join(names[i].split()) or f"column {i + 1}" for i in keep]
    return Table(account.name, names, codes[:, keep], cells.words, cells.rows[body], separator)


def _numbered(rows: _Rows, header: int, account: Account) -> int:
    found = np.flatnonzero((rows.cells.rows == header) & (rows.counts > 0))
    if not found.size:
        raise DataError(f"{account.name} has nothing in row {header}, given as its header.")
    return int(found[0])


def _has_values(row: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in row)


def _header_row(rows: _Rows, used: np.ndarray, comments: np.ndarray) -> int:
    head = [int(row) for row in used[~comments][:60]]
    if not head:
        return int(used[-1])
    usual = Counter(rows.counts[head[len(head) // 2 :]]).most_common(1)[0][0]
    full = [row for row in head if rows.counts[row] >= max(min(usual, 2), 0.6 * usual)]
    full = [row for row in full if not rows[row][0].endswith(":")] or head
    wordy = [row for row in full if not _has_values(rows[row])]
    # The best sign is a column named as a time, and the next best is names right above values.
    for row in wordy:
        if any(map(is_time_name, rows[row])):
            return row
    for row, below in itertools.pairwise(full):
        if sum(map(is_date, rows[row])) > max(2, rows.counts[row] / 2):
            return full[0] if full[0] in wordy and any(map(mentions_time, rows[full[0]])) else row
        if row in wordy and below not in wordy and sum(map(is_date, rows[below])) < 3:
            return row
    # NumPy and others write the header as the last comment.
    above = used[used < full[0]]
    if above.size and full[0] not in wordy:
        last = rows[above[-1]]
        if is_comment(last[0]) and any(is_time_name(cell) for cell in last):
            return int(above[-1])
    return full[0]


def _is_footnote(row: list[str], width: int) -> bool:
    filled = [cell for cell in row if cell]
    noted = re.match(r"[*\u2020\u00a9]|[^\W\d]+( [^\W\d]+)*:( |$)", filled[0])
    prose = len(filled[0].split()) > 2 and (len(filled) < width / 2 or not _has_values(row))
    lone = len(filled) == 1 and re.search(r"[^\W\d]{3}|^[-=`*]{3,}$", filled[0])
    if is_date(filled[0]) or not row[0]:
        return False
    return bool(lone or prose or (noted and not any(map(is_number, filled[1:]))))


def _rectangle(rows: _Rows, body: np.ndarray, width: int, account: Account) -> np.ndarray:
    """The codes of the body, shape (rows, width)."""
    cells = rows.cells
    if len(body) * width > MAX_CELLS:
        raise DataError(f"{account.name} has more than the limit of {MAX_CELLS:,} cells.")
    widths, starts = cells.widths[body], rows.starts[body]
    codes = np.zeros((len(body), width), dtype=np.int32)
    inside = np.zeros(len(body), dtype=int)
    for index in range(width):
        present = widths > index
        codes[present, index] = cells.codes[starts[present] + index]
        inside[present] += rows.filled[starts[present] + index]
    if (long := body[rows.counts[body] > inside]).size:
        extra = next(cell for cell in rows[long[0]][width:] if cell)
        raise DataError(
            f"{account.name}, row {cells.rows[long[0]]}: {quote(extra)} lies beyond the header's "
            f"{plural(width, 'column')}. Put quotation marks round a cell that holds the "
            f"separator, or give the row of column names with {option('header')}."
        )
    if (short := body[widths < width]).size and widths.max() >= width:
        account.doubt(
            "Short rows",
            f"{plural(short.size, 'row')} with too few cells, first row {cells.rows[short[0]]}; "
            "the last cells are taken as missing",
            "Check that the file is complete.",
        )
    return codes


def without_totals(table: Table, index: int, account: Account) -> Table:
    """Drop rows that say "Total" in place of a time, or before an empty one."""
    marked = np.array([word[:1].isalpha() and bool(_TOTAL.fullmatch(word)) for word in table.words])
    empty = np.array(table.words, dtype=object) == ""
    times = table.codes[:, index]
    total = marked[times] | (empty[times] & marked[table.codes[:, 0]])
    if not total.any() or total.all():
        return table
    account.add("Totals", f"skipped {plural(total.sum(), 'row')}, first row {table.rows[total][0]}")
    return table.take(~total)
