"""The JSON file: written for scripts, and read back to compare runs."""

import json
from collections.abc import Sequence
from typing import Any

from ..errors import UsageError
from . import compare, model
from .model import Run
from .scanner import loads


def render(runs: Sequence[Run]) -> str:
    """One run as it is. Several as their pooled results, with each run whole under `runs`."""
    if len(runs) == 1:
        body = _whole(runs[0])
    else:
        each = [{"source": run.source, **_whole(run)} for run in runs]
        body = {"machine": runs[0].machine, "results": compare.pooled(runs), "runs": each}
    return json.dumps({"format": model.FORMAT, **body}, indent=1) + "\n"


def _whole(run: Run) -> dict[str, Any]:
    others = {"other_machines": run.other_machines} if run.other_machines else {}
    lists = {name: run.entries(kind) for kind, name in model.LISTS.items()}
    return {"machine": run.machine, **others, **lists, "problems": run.problems}


def parse(source: str, data: bytes) -> list[Run]:
    """The runs in a file that `render` wrote. There is at least one."""
    try:
        body = loads(data)
    except json.JSONDecodeError as error:
        raise UsageError(f"'{source}' is not valid JSON: line {error.lineno}: {error.msg}") from None
    except UnicodeDecodeError:
        raise UsageError(f"'{source}' is not in UTF-8 or UTF-16; save it as UTF-8") from None
    except (ValueError, RecursionError):
        raise UsageError(f"'{source}' is not valid JSON: a value is too long or too deep") from None
    if not isinstance(body, dict) or not isinstance(body.get("results"), list):
        raise UsageError(f"no benchmark results in '{source}': it is JSON, but has no list of 'results'")
    if body.get("format") != model.FORMAT:
        found = f"format {body['format']!a}" if "format" in body else "no 'format'"
        raise UsageError(f"'{source}' has {found}; this version reads format {model.FORMAT}")
    several = [each for each in _items(body, "runs") if isinstance(each, dict)]
    runs = [_run(str(each.get("source", source)), each) for each in several] or [_run(source, body)]
    if all(run.is_empty() for run in runs):
        why = next((problem for run in runs for problem in run.problems), "its list of them is empty")
        raise UsageError(f"no benchmark results in '{source}': {why}")
    return runs


def _run(source: str, body: dict[str, Any]) -> Run:
    run = Run(source, body["machine"] if isinstance(body.get("machine"), dict) else {})
    run.other_machines = [each for each in _items(body, "other_machines") if isinstance(each, dict)]
    run.problems = list(map(str, _items(body, "problems")))
    seen = set()
    for kind, name in model.LISTS.items():
        for position, entry in enumerate(_items(body, name)):
            why = model.fault(kind, entry)
            if not why and kind == "result":
                why = "it repeats an earlier one" if model.key(entry) in seen else None
                seen.add(model.key(entry))
            if why:
                run.problems.append(f"left out {name}[{position}]: {why}")
            else:
                run.entries(kind).append(entry)
    return run


def _items(body: dict[str, Any], name: str) -> list[Any]:
    return found if isinstance(found := body.get(name), list) else []
