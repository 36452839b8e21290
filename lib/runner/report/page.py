"""The report as one HTML page that needs nothing else."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from . import compare, counts, markup, plots, tables, wording
from .model import Entry, Run
from .plots import Series
from .tables import Table

_SECTIONS = {
    "Counts": "The kernel's work for one operation, with all cores busy. A flat curve is perfect scaling.",
    "Shared lines": "The cache lines that several cores touched, and the kernel's writes for one operation.",
    "Against Linux": "The same static program on both kernels, on the same machine.",
    "Scaling": "Lines are medians and bands the range of the samples. A flat cost is perfect scaling.",
    "Single figures": "What is measured on one set of cores. Whiskers are the range of the samples.",
    "Latency": "Operations timed one at a time, less the cost of reading the clock.",
    "Node matrix": "One core at a time, working on each node's memory. The diagonal is local.",
    "Counters": "As they stood after each family of benchmarks.",
    "All results": "Medians, with the fastest and slowest sample. Spread is the range of the runs' medians.",
}

Charts = dict[tuple[str, str], list[Series]]


def render(runs: Sequence[Run]) -> str:
    counted, runs = counts.points(runs), counts.without(runs)
    charts = _charts(runs)
    swept = {name: series for name, series in charts.items() if any(each.results[1:] for each in series)}
    with plots.style():
        contents = [
            [*_curves(counted), *markup.table_cards([counts.table(counted), counts.against_linux(counted)])],
            [_folded(table) for table in counts.hottest_lines(counted, in_full=True) if table.rows],
            markup.table_cards([tables.against_linux(runs)]),
            [markup.card(name, plots.scaling(series, unit)) for (name, unit), series in swept.items()],
            list(_bars({name: series for name, series in charts.items() if name not in swept})),
            list(_latencies(charts)),
            [
                markup.card(prefix + matrix.title, plots.heat_map(matrix))
                for prefix, run in _prefixed(runs)
                for matrix in tables.matrices(run)
            ],
            list(_counters(runs)),
            markup.table_cards(
                [tables.results(runs), *(_retitled(p, tables.skipped(r)) for p, r in _prefixed(runs))]
            ),
        ]
    sections = [
        (title, note, cards) for (title, note), cards in zip(_SECTIONS.items(), contents, strict=True)
    ]
    return markup.document("Tutti benchmarks", "".join(_heading(runs, counted)), sections)


def _heading(runs: Sequence[Run], counted: Sequence[counts.Point]) -> Iterator[str]:
    for number, run in enumerate(runs, 1):
        label = f"Run {number} ({markup.text(run.source)})" if runs[1:] else "Machine"
        for machine in (run.machine, *run.other_machines):
            yield f"<p><b>{label}:</b> {markup.text(wording.machine(machine))}</p>"
            for warning in wording.warnings(machine):
                yield f'<p class="notice">{markup.text(warning)}</p>'
    notices = counts.notices(counted, runs)
    notices += [f"{run.source}: {problem}" for run in runs for problem in run.problems]
    if notices:
        yield f'<p class="notice">{"<br>".join(map(markup.text, notices))}</p>'


def _curves(counted: Sequence[counts.Point]) -> Iterator[str]:
    """For each benchmark that kept whole machines busy, a plot of each count against the cores."""
    labels = list(dict.fromkeys(point.label for point in counted))
    charts: dict[str, dict[str, dict[str, Series]]] = {}
    for point in counted:
        place = labels.index(point.label)
        for unit, result in point.by_unit.items():
            if result.get("machine_cores") == point.cores:
                lines = charts.setdefault(point.benchmark, {}).setdefault(counts.HEADINGS[unit], {})
                empty = Series(point.label, plots.COLOURS[place % len(plots.COLOURS)], place, [])
                lines.setdefault(point.label, empty).results.append(result)
    for name, chart in charts.items():
        panels = {heading: list(lines.values()) for heading, lines in chart.items()}
        if any(each.results[1:] for series in panels.values() for each in series):
            yield markup.card(name, plots.panels(panels), "card wide")


def _charts(runs: Sequence[Run]) -> Charts:
    """The series for each benchmark and unit. A subject has the same colour everywhere."""
    grouped: dict[tuple[str, str], dict[tuple[str, int, int], list[Entry]]] = {}
    aligned = compare.aligned(runs)
    for key, entries in aligned.items():
        for index, entry in enumerate(entries):
            if entry:
                lines = grouped.setdefault((key.benchmark, key.unit), {})
                lines.setdefault((key.subject, key.machine_nodes, index), []).append(entry)
    subjects = list(dict.fromkeys([compare.OURS, *(key.subject for key in aligned)]))
    charts: Charts = {}
    for name, lines in grouped.items():
        machines = sorted({nodes for _, nodes, _ in lines})
        for (subject, nodes, index), results in lines.items():
            label = subject + (f", {wording.counted(nodes, 'node')}" if nodes and machines[1:] else "")
            colour = plots.COLOURS[subjects.index(subject) % len(plots.COLOURS)]
            variant = index * len(machines) + machines.index(nodes)
            series = Series(label + (f", run {index + 1}" if runs[1:] else ""), colour, variant, results)
            charts.setdefault(name, []).append(series)
    return charts


def _bars(charts: Charts) -> Iterator[str]:
    """One chart for each family of benchmarks and unit."""
    groups: dict[tuple[str, str], list[tuple[str, str, Entry]]] = {}
    for (name, unit), series in charts.items():
        rows = groups.setdefault((name.partition(".")[0], unit), [])
        rows += [(_bar_label(name, each), each.colour, each.results[0]) for each in series]
    for (family, unit), rows in groups.items():
        yield markup.card(f"{family} ({unit})", plots.bars(rows, unit))


def _bar_label(name: str, series: Series) -> str:
    cores = series.results[0]["cores"]
    noise = " (noise)" if series.results[0].get("noise") else ""
    return f"{name}: {series.label}" + (f", {cores} cores" if cores > 1 else "") + noise


def _latencies(charts: Charts) -> Iterator[str]:
    for (name, unit), series in charts.items():
        if probed := [each for each in series if any(result.get("latency") for result in each.results)]:
            yield markup.card(name, plots.latency(probed, unit))


def _counters(runs: Sequence[Run]) -> Iterator[str]:
    for prefix, run in _prefixed(runs):
        yield from markup.table_cards(
            [_retitled(prefix, table) for table in tables.counters(run, by_core=False)]
        )
        for table in tables.counters(run, by_core=True):
            yield _folded(_retitled(prefix, table), is_open=not table.rows[8:])


def _folded(table: Table, is_open: bool = False) -> str:
    title, state = f"<summary>{markup.text(table.title)}</summary>", " open" if is_open else ""
    return f'<details class="card wide"{state}>{title}{markup.table(table)}</details>\n'


def _prefixed(runs: Sequence[Run]) -> Iterator[tuple[str, Run]]:
    return ((f"Run {number}: " if runs[1:] else "", run) for number, run in enumerate(runs, 1))


def _retitled(prefix: str, table: Table) -> Table:
    return replace(table, title=prefix + table.title)
