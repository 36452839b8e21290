"""`bench apps`: Debian's programs at a fixed piece of work, counted on either kernel."""

#: The programs of usr/ that it needs. The first runs all others.
PROGRAMS = ("appbench", "sweep")
