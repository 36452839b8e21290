"""Console captures for the report's tests, and a way to run the report on them."""

import json
import subprocess
import sys
import zlib
from pathlib import Path

from runner.report import sources
from runner.report.collector import Collector

RUN_PY = [sys.executable, str(Path(__file__).resolve().parents[3] / "run.py")]
MACHINE = {
    "system": "tutti",
    "commit": "abc1234",
    "processor": "Some Xeon CPU",
    "emulated": False,
    "cores": 2,
}


def signed(text):
    return f"@tutti {text} #{zlib.crc32(text.encode()):08x}\n"


def record(kind, **fields):
    text = json.dumps({"format": 1, "type": kind, **fields}, separators=(",", ":"))
    return signed(text.replace("@", "\\u0040").replace("#", "\\u0023"))


def result(benchmark, median, subject="tutti", cores=1, unit="ns", **more):
    figures = {"median": median, "min": median / 2, "max": median * 2}
    return {"benchmark": benchmark, "subject": subject, "cores": cores, "unit": unit, **figures, **more}


LATENCY = {"p50": 7, "p90": 8, "p99": 9, "p999": 30, "max": 4321}
RESULTS = [
    result("frames.repeat", 4.0, ops_per_second=2.5e8, latency=LATENCY),
    result("frames.repeat", 5.0, cores=2, ops_per_second=4e8),
    result("heap.pair", 6.0),
    result("heap.pair", 8.0, subject="mimalloc"),
]


def boot(results=RESULTS, machine=MACHINE):
    """One whole boot. Its machine record is on line 3, and its results follow."""
    cells = [result("frames.matrix", 11.0 + 66 * to, from_node=0, to_node=to) for to in (0, 1)]
    return "".join(
        [
            "[loader] Tutti\n[  0.010000] INFO  2 nodes\n",
            record("machine", **machine),
            *(record("result", **each) for each in results),
            *(record("matrix", **each) for each in cells),
            record("counters", source="frames", node=0, core=None, values={"refills": 1234}),
            record("summary", replicas_agree=True, leaked_frames=0, exit_status=0),
        ]
    )


def parse(capture, piece=1 << 16):
    data = capture.encode() if isinstance(capture, str) else capture
    return sources.parse(Collector("log"), (data[at : at + piece] for at in range(0, len(data), piece)))


def run_py(*words, **options):
    done = subprocess.run([*RUN_PY, *map(str, words)], capture_output=True, timeout=300, **options)
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    return done
