"""Lines up results: those of several runs, and Tutti's with its peers'."""

import statistics
from collections.abc import Sequence

from .model import Entry, Key, Run, key

OURS = "tutti"


def aligned(runs: Sequence[Run]) -> dict[Key, list[Entry | None]]:
    """For everything measured, each run's result. Benchmarks keep their order, and Tutti precedes peers."""
    found: dict[Key, list[Entry | None]] = {}
    for index, run in enumerate(runs):
        for result in run.results:
            found.setdefault(key(result), [None] * len(runs))[index] = result
    rank = {name: place for place, name in enumerate(dict.fromkeys(each.benchmark for each in found))}

    def order(each: Key) -> tuple[object, ...]:
        # A peer measured on no particular machine stands for all, so it follows them.
        return (
            rank[each.benchmark],
            each.unit,
            each.machine_nodes or 1 << 64,
            each.cores,
            each.subject != OURS,
        )

    return {each: found[each] for each in sorted(found, key=order)}


def pooled(runs: Sequence[Run]) -> list[Entry]:
    """One result for everything measured: the median of the runs' medians, and the extremes of all."""
    results = []
    for each, entries in aligned(runs).items():
        present = [entry for entry in entries if entry]
        medians = [entry["median"] for entry in present]
        results.append(
            {name: value for name, value in each._asdict().items() if value}
            | {"median": statistics.median(medians), "min": min(entry["min"] for entry in present)}
            | {"max": max(entry["max"] for entry in present), "runs": len(present), "spread": spread(medians)}
        )
    return results


def spread(medians: Sequence[float]) -> float | None:
    """The range of the runs' medians as a fraction of their median."""
    middle = statistics.median(medians)
    return round((max(medians) - min(medians)) / middle, 4) if len(medians) > 1 and middle > 1e-9 else None


def peer(medians: dict[Key, float], ours: Key, subject: str) -> float | None:
    """What `subject` gave for the same work. Linux's instructions, counted once, serve every machine."""
    theirs = ours._replace(subject=subject)
    return medians.get(theirs, medians.get(theirs._replace(machine_nodes=0)))


def paces(runs: Sequence[Run]) -> dict[Key, float]:
    """Costs as the throughput implies them. They exceed the medians where cores did not really overlap."""

    def pace(result: Entry) -> float:
        rate = result.get("ops_per_second")
        return float(result["cores"] * 1e9 / rate if rate else result["median"])

    return {each: statistics.median(map(pace, filter(None, found))) for each, found in aligned(runs).items()}


def medians(runs: Sequence[Run]) -> dict[Key, float]:
    return {key(result): result["median"] for result in pooled(runs)}
