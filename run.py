#!/usr/bin/env python3
"""Sets up, builds, boots, tests and measures Tutti. See `./run.py --help` and doc/run.md."""

import os
import sys

if __name__ == "__main__":
    if sys.hexversion < 0x030A0000:
        sys.stderr.write("run.py: error: Python 3.10 or later is needed\n")
        sys.exit(125)
    sys.path.insert(0, os.path.join(os.path.dirname(os.path.realpath(__file__)), "lib"))
    from runner.cli import main

    sys.exit(main(sys.argv[1:]))
