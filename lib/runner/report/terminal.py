"""The report as plain text."""

from collections.abc import Sequence
from dataclasses import replace

from . import counts, tables, wording
from .model import Run
from .tables import Table


def render(runs: Sequence[Run], in_full: bool = False) -> str:
    """`in_full` shows every shared line and kernel function that was counted."""
    counted, runs = counts.points(runs), counts.without(runs)
    heading, details = [], []
    for number, run in enumerate(runs, 1):
        label = f"Run {number} ({wording.printable(run.source)})" if runs[1:] else "Machine"
        for machine in (run.machine, *run.other_machines):
            heading += [f"{label}: {wording.machine(machine)}", *wording.warnings(machine)]
        own = [*(matrix.table() for matrix in tables.matrices(run)), *tables.counters(run, by_core=False)]
        for table in (*own, tables.skipped(run)):
            details.append(replace(table, title=f"Run {number}: {table.title}") if runs[1:] else table)
    heading += counts.notices(counted, runs)
    shown = [*(counts.functions(counted) if in_full else ()), *counts.hottest_lines(counted, in_full)]
    shown += [counts.table(counted), counts.against_linux(counted)]
    shown += [tables.results(runs), *details, tables.against_linux(runs)]
    return "\n\n".join(["\n".join(heading), *(lay_out(table) for table in shown if table.rows)]) + "\n"


def lay_out(table: Table) -> str:
    header, *rows = ([wording.printable(cell) for cell in row] for row in (table.header, *table.rows))
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [wording.printable(table.title)]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = (
            cell.ljust(widths[index]) if index < table.words else cell.rjust(widths[index])
            for index, cell in enumerate(row)
        )
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
