"""How a result is printed: its tables and summaries, as plain text or HTML."""
