"""What can be asked of a saved result without refitting: predictions, tests, margins, comparisons and a report."""
