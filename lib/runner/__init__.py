"""The work behind run.py; `cli` is the way in."""
