"""What the kernel would make of a real machine, from a dump of its ACPI tables."""

from .parser import PARSER, Node, like

#: What a folder made by `./run.py dist` needs in order to read dumps.
BINARIES = (PARSER,)

__all__ = ["BINARIES", "Node", "like"]
