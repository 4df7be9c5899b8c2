"""Seeded settings and texts for the parsers' property tests."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

# The deadline stands for "never hangs"; it leaves room for a first import on a busy machine.
seeded = settings(
    max_examples=300, derandomize=True, database=None, deadline=10_000, suppress_health_check=list(HealthCheck)
)


def texts(*fragments):
    """Any text, and runs of a language's own fragments, which get much further into a parser."""
    return st.text(max_size=30) | st.lists(st.sampled_from(fragments), max_size=14).map("".join)
