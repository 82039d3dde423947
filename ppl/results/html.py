"""Results as HTML, for notebooks and for the report. Every string of the user's is escaped here."""

import html
import math

from ppl.data.text import printable
from ppl.results.advice import R_HAT_LIMIT
from ppl.results.posterior import Posterior
from ppl.results.table import Table

_CELL = 'style="text-align:right;padding:.15em .6em"'
_NAME = 'style="text-align:left;padding:.15em .6em .15em 0;font-weight:normal;font-family:monospace"'
_FIXED = 'style="font-family:monospace"'  # JupyterLab sets pre in its text font
_WARNING = 'style="border-left:3px solid #D55E00;padding-left:.6em"'


def escape(text: object) -> str:
    """Dollar signs stand in tags of their own, or a notebook would typeset what lies between two of them."""
    return html.escape(printable(text, lines=True)).replace("$", "<span>$</span>")


def table_html(table: Table) -> str:
    head = "".join(f'<th scope="col" {_CELL}>{escape(column)}</th>' for column in table.columns)
    rows = []
    for number, (name, values) in enumerate(zip(table.names, table.values, strict=True), 1):
        cells = []
        for column, value, text in zip(table.columns, values, table._cells(values), strict=True):
            doubtful = column == "r_hat" and not math.isnan(value) and value > R_HAT_LIMIT
            marked = f'<strong style="color:#D55E00">{text}</strong>' if doubtful else text
            cells.append(f"<td {_CELL}>{marked}</td>")
        rows.append(f'<tr><th scope="row" {_NAME}>{escape(printable(name))}</th>{"".join(cells)}</tr>')
        if number in table.remarks:
            remark = f"<em>{escape(table.remarks[number])}</em>"
            rows.append(f'<tr><td colspan="{len(table.columns) + 1}" style="text-align:left">{remark}</td></tr>')
    return (
        '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
        f"<thead><tr><th></th>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
    )


def warnings_html(post: Posterior) -> str:
    return "".join(f"<p {_WARNING}><strong>Warning:</strong> {escape(message)}</p>" for message in post.warnings)


def estimates_html(post: Posterior, rows: int, most: int) -> str:
    """The whole table if it has no more than `rows`; else `most` rows of each variable."""
    count = sum(len(v.positions) for v in post._variables.values() if v.role != "constant")
    footer = "\n".join(post._footer())
    table = table_html(post._table(most=None if count <= rows else most))
    return f'<div style="overflow-x:auto">{table}</div>' + f"<pre {_FIXED}>{escape(footer)}</pre>" * bool(footer)


def posterior_html(post: Posterior) -> str:
    heading = f"<p><strong>{escape(post._heading())}</strong></p>"
    return f"<div>{heading}{estimates_html(post, 60, 10)}{warnings_html(post)}</div>"
