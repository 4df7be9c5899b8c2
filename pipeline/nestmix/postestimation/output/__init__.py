"""Answers as tables, printed text, figures and files."""
