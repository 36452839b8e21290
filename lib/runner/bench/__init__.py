"""Runs benchmarks: in Tutti, in Linux on the same emulated machine, or on the host."""

from .. import build

HOST_BINARY = build.Binary("tutti-bench", "tutti-bench", build.HOST, ("host",))
#: What `./run.py dist` has to pack.
BINARIES = (HOST_BINARY,)
