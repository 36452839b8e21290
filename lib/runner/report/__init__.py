"""From console logs to tables and plots."""

#: Needed only for the HTML page.
REQUIREMENTS = ("matplotlib>=3.7",)
