"""The results of `bench --counted`, and their tables. Each count is a result with a unit of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from . import compare, wording
from .model import Entry, Run
from .tables import Table, without_empty_columns

INSTRUCTIONS = "kernel-instructions"
SHARED_WRITES = "shared-writes"
HOTTEST_LINE = "hottest-line-writes"
REMOTE_ACCESSES = "remote-accesses"
INTERRUPTS = "interrupts"
REMOTE_WALKS = "remote-walk-percent"
#: Each unit as a heading.
HEADINGS = {
    INSTRUCTIONS: "kernel instructions",
    SHARED_WRITES: "shared writes",
    HOTTEST_LINE: "hottest line",
    REMOTE_ACCESSES: "remote accesses",
    INTERRUPTS: "interrupts",
    REMOTE_WALKS: "% of walk reads remote",
}

_NOTICE = "Counted under emulation: these are counts, not times."
_FEW_LINES, _FEW_WRITERS = 3, 1
_PLACE = ("benchmark", "subject", "nodes", "busy cores")


@dataclass(frozen=True)
class Point:
    """All that was counted of one benchmark and subject, on one machine, in one run."""

    benchmark: str
    subject: str
    #: The subject, with what tells its run from the others.
    label: str
    run: int
    nodes: int
    cores: int
    by_unit: dict[str, Entry]

    def place(self) -> list[str]:
        return [self.benchmark, self.label, str(self.nodes or ""), str(self.cores)]

    def details(self, unit: str, key: str) -> list[Entry]:
        found: list[Entry] = self.by_unit.get(unit, {}).get(key) or []
        return found


def without(runs: Sequence[Run]) -> list[Run]:
    """The runs with their other results alone."""
    return [replace(run, results=[each for each in run.results if not _is_counted(each)]) for run in runs]


def points(runs: Sequence[Run]) -> list[Point]:
    """Benchmarks keep their order; then small machines come first, and Tutti before its peers."""
    found: dict[tuple[str, int, int, str, int], Point] = {}
    for index, run in enumerate(runs):
        for result in filter(_is_counted, run.results):
            name, subject, cores = result["benchmark"], result["subject"], result["cores"]
            nodes = result.get("machine_nodes") or 0
            point = Point(name, subject, _label(runs, index, subject), index, nodes, cores, {})
            found.setdefault((name, cores, nodes, subject, index), point).by_unit[result["unit"]] = result
    names = list(dict.fromkeys(point.benchmark for point in found.values()))
    return sorted(
        found.values(),
        key=lambda each: (names.index(each.benchmark), each.cores, each.nodes, each.subject != compare.OURS),
    )


def notices(counted: Sequence[Point], others: Sequence[Run]) -> list[str]:
    """What to say of emulation, given the counted results and the runs with the others."""
    timed = any(result["unit"] == "ns" for run in others for result in run.results)
    emulated = any(map(wording.is_emulated, others)) and (timed or not counted)
    return ([_NOTICE] if counted else []) + ([wording.EMULATED] if emulated else [])


def table(counted: Sequence[Point]) -> Table:
    rows = [
        point.place()
        + [_figure(point.by_unit[unit]["median"]) if unit in point.by_unit else "" for unit in HEADINGS]
        for point in counted
    ]
    header = [*_PLACE, *HEADINGS.values()]
    return without_empty_columns(Table("Counts for one operation", header, rows, words=2))


def against_linux(counted: Sequence[Point]) -> Table:
    """Linux's counts over those of each other subject that did the same work in the same run."""
    units, rows = (INSTRUCTIONS, SHARED_WRITES, REMOTE_ACCESSES, INTERRUPTS), []
    peers = {_work(point): point for point in counted if point.subject == "linux"}
    for point in counted:
        if (peer := peers.get(_work(point), point)) is not point:
            rows.append(point.place() + [_times_fewer(point, peer, unit) for unit in units])
    header = [*_PLACE, *(HEADINGS[unit] for unit in units)]
    return without_empty_columns(Table("Times fewer than Linux (higher is better)", header, rows, words=2))


def hottest_lines(counted: Sequence[Point], in_full: bool) -> Iterator[Table]:
    """Who writes the shared lines: of each point, or briefly of those on the largest machine."""
    for point in counted if in_full else _largest(counted):
        rows = []
        for line in point.details(HOTTEST_LINE, "lines")[: None if in_full else _FEW_LINES]:
            name, totals = (
                str(line.get("symbol") or line.get("address")),
                [_figure(line["writes"]), str(line["cores"])],
            )
            for writer in line["writers"][: None if in_full else _FEW_WRITERS]:
                where = [str(writer.get("function")), str(writer.get("source") or "")]
                rows.append([name, *where, _figure(writer["writes"]), *totals])
                name, totals = "", ["", ""]
        header = ["line", "written by", "at", "its writes", "all writes", "cores"]
        yield without_empty_columns(Table(f"Hottest shared lines: {_title(point)}", header, rows, words=3))


def functions(counted: Sequence[Point]) -> Iterator[Table]:
    for point in counted:
        found = point.details(INSTRUCTIONS, "functions")
        rows = [[str(each.get("name")), _figure(each["instructions"])] for each in found]
        yield Table(f"Kernel functions: {_title(point)}", ["function", "own instructions"], rows)


def _work(point: Point) -> tuple[str, int, int, int]:
    return point.benchmark, point.run, point.nodes, point.cores


def _times_fewer(ours: Point, peer: Point, unit: str) -> str:
    if unit not in ours.by_unit or unit not in peer.by_unit:
        return ""
    return wording.ratio(peer.by_unit[unit]["median"], ours.by_unit[unit]["median"])


def _largest(counted: Sequence[Point]) -> list[Point]:
    return list({(point.benchmark, point.label): point for point in counted}.values())


def _is_counted(result: Entry) -> bool:
    return result.get("counted") is True and result["unit"] in HEADINGS


def _label(runs: Sequence[Run], index: int, subject: str) -> str:
    """Tutti goes by its settings. The run's number is added where that would leave two runs alike."""

    def named(run: Run) -> str:
        settings = run.machine.get("settings")
        return f"{subject} {settings}" if settings and subject != "linux" else subject

    alike = [run for run in runs if named(run) == named(runs[index]) and _has(run, subject)]
    return named(runs[index]) + (f", run {index + 1}" if alike[1:] else "")


def _has(run: Run, subject: str) -> bool:
    return any(result["subject"] == subject for result in run.results)


def _title(point: Point) -> str:
    machine = f"{wording.counted(point.cores, 'core')} on {wording.counted(point.nodes, 'node')}"
    return f"{point.benchmark}, {point.label}, {machine}"


def _figure(value: float) -> str:
    """A count that is not zero must not look like it."""
    return "<0.001" if 0 < value < 0.0005 else wording.number(value)
