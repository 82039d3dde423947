"""Where the table is, among rows of cells: below any title, and above any notes and totals."""

import re
from collections import Counter
from collections.abc import Sequence

from ppl.data.notation import Notation, is_number
from ppl.data.text import tidy

SAMPLE = 200  # rows that the layout is judged from
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_PLAIN = Notation()

Row = Sequence[str]


def filled(row: Row) -> list[str]:
    return [cell for cell in map(tidy, row) if cell]


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith("#") and not _PLAIN.is_missing(row[0])


def _is_wordy(row: Row) -> bool:
    return not any(is_number(cell) or _PLAIN.is_missing(cell) for cell in filled(row))


def _is_title_of(first: Row, second: Row, below: Sequence[Row], apart: bool) -> bool:
    """Whether `second` is the better header. It must have a word where the rows below have numbers."""
    names, titles = filled(second), filled(first)
    if not _is_wordy(second) or len(names) < len(titles):
        return False
    body = [row for row in below if not _is_wordy(row)][:5]
    if not any(tidy(name) and is_number(cell) for row in body for name, cell in zip(second, row, strict=False)):
        return False
    spaces = [sum(cell.count(" ") for cell in cells) for cells in (titles, names)]
    titular = spaces[0] > spaces[1] or not _is_wordy(first) or titles[0].endswith(":")
    return apart or len(names) > len(titles) or titular


def find_header(rows: Sequence[Row]) -> int | None:
    """The index of the row that names the columns, or None if numbers come before any such row."""
    used = [k for k, row in enumerate(rows) if filled(row)]
    if not used:
        return None
    counts = Counter(len(filled(rows[k])) for k in used)
    width = max(counts, key=lambda count: (counts[count], count))
    for n, k in enumerate(used):
        cells = filled(rows[k])
        later = [rows[j] for j in used[n + 1 : n + 30]]
        indexed = len(rows[k]) == 2 and not tidy(rows[k][0])  # pandas and R leave the first name blank
        remark = is_comment(rows[k]) and (len(cells) != width or any(map(_is_wordy, later[:1])))
        narrow = 2 * len(cells) <= width and not indexed
        if (remark or narrow) and later and not all(map(is_number, cells)):
            continue
        if all(is_number(cell) or _PLAIN.is_missing(cell) for cell in cells) and any(map(is_number, cells)):
            return None
        if not (later and _is_title_of(rows[k], later[0], later[1:], apart=used[n + 1] > k + 1)):
            return k
    return None


def table_end(rows: Sequence[Row], width: int) -> tuple[int, list[tuple[int, str]]]:
    """How many of these last rows are data; and the index and kind of each later one that is not blank."""
    end, left_out = len(rows), []
    while True:
        while end and not filled(rows[end - 1]) and (width > 1 or len(rows[end - 1]) != 1 or rows[end - 1][0]):
            end -= 1
        start = end
        while start and _is_note(rows[start - 1]):
            start -= 1
        above = [row for row in rows[:start] if filled(row)]
        apart = start > 0 and not filled(rows[start - 1])
        if start < end and above and (width > 1 or all(is_number(row[0]) for row in above)):
            signed = all(re.match(r"#|(source|notes?)\b.*:", filled(row)[0], re.I) for row in rows[start:end])
            if apart or signed:
                left_out += [(k, "a note") for k in range(start, end)]
                end = start
                continue
        if end > 2 and _is_total(rows[end - 1], rows[: end - 1]):
            end -= 1
            left_out.append((end, "a total"))
            continue
        return end, sorted(left_out)


def _is_note(row: Row) -> bool:
    """Prose, in the first cell alone."""
    cells = filled(row)
    if is_comment(row) and row[0].startswith("# "):
        return True
    return len(cells) == 1 and cells[0] == tidy(row[0]) and " " in cells[0] and not is_number(cells[0])


def _is_total(row: Row, above: Sequence[Row]) -> bool:
    cells = filled(row)
    if len(cells) < 2 or not _TOTAL.fullmatch(cells[0]) or not all(map(is_number, cells[1:])):
        return False
    return not any(cells[0] in filled(other) for other in above)
