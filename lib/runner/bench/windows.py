"""Turns the plugin's totals for a window, and the guest's record of it, into figures for one operation."""

from collections.abc import Iterator, Sequence

from .. import backtrace
from ..errors import SetupError
from ..report import counts
from ..report.model import Entry

# Only these benchmarks are about the program's own page walks.
_WALKERS = ("vm.walk", "apps.")
_KERNEL_HALF = 1 << 63
_MOST_FUNCTIONS = 16


class Windows:
    """What the plugin wrote in one boot. The guest prints a `window` record for each, in the same order."""

    def __init__(self, totals: Sequence[Entry]) -> None:
        self._totals = iter(totals)

    def figures(self, record: Entry) -> Iterator[tuple[str, Entry]]:
        """The records, each with its type, that take the place of the next `window` record."""
        if (window := next(self._totals, None)) is None:
            raise SetupError(f"the plugin counted nothing for {record['benchmark']}")
        if not (operations := record["operations"]):
            # A `skipped` record follows, with the reason.
            return
        figures = {
            counts.INSTRUCTIONS: window["instructions"]["kernel"] / operations,
            counts.SHARED_WRITES: window["shared_writes"]["kernel"] / operations,
            counts.HOTTEST_LINE: window["hottest_line_writes"]["kernel"] / operations,
            counts.REMOTE_ACCESSES: window["remote_accesses"]["kernel"] / operations,
            counts.INTERRUPTS: window["interrupts"] / operations,
        }
        if "from_node" in record:
            # One core is busy, so it shares with nobody.
            for unit in (counts.INSTRUCTIONS, counts.REMOTE_ACCESSES):
                yield "matrix", _entry(record, unit, figures[unit])
            return
        if record["benchmark"].startswith(_WALKERS):
            figures[counts.REMOTE_WALKS] = 100 * _remote_share(window["page_walks"]["user"])
        details = {
            counts.INSTRUCTIONS: {"functions": _functions(window, operations)},
            counts.HOTTEST_LINE: {"lines": _lines(window, operations)},
        }
        for unit, figure in figures.items():
            yield "result", _entry(record, unit, figure) | details.get(unit, {})


def _entry(record: Entry, unit: str, figure: float) -> Entry:
    extremes = dict.fromkeys(("median", "min", "max"), _rounded(figure))
    return {**record, "unit": unit, **extremes, "samples": 1, "counted": True}


def _remote_share(matrix: Sequence[Sequence[int]]) -> float:
    total = sum(map(sum, matrix))
    local = sum(row[node] for node, row in enumerate(matrix))
    return (total - local) / total if total else 0


def _functions(window: Entry, operations: int) -> list[Entry]:
    found = [each for each in window["functions"] if each["space"] == "kernel"][:_MOST_FUNCTIONS]
    return [
        {"name": each["name"], "instructions": _rounded(each["instructions"] / operations)} for each in found
    ]


def _lines(window: Entry, operations: int) -> list[Entry]:
    """The hottest shared lines, with the kernel's writes alone: the program's are the harness's."""
    lines = []
    for line in window["hottest_lines"]:
        kernel = [each for each in line["writers"] if int(each["address"], 16) >= _KERNEL_HALF]
        writes = line["writes"] - sum(each["writes"] for each in line["writers"] if each not in kernel)
        writers = [
            {
                "function": each["function"],
                "source": each["source"] and backtrace.short_source(each["source"]),
                "writes": _rounded(each["writes"] / operations),
            }
            for each in kernel
        ]
        if writers:
            place = {key: line[key] for key in ("address", "symbol", "cores")}
            lines.append(place | {"writes": _rounded(writes / operations), "writers": writers})
    return sorted(lines, key=lambda line: -line["writes"])


def _rounded(figure: float) -> float:
    return round(figure, 6)
