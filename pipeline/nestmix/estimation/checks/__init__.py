"""What the data cannot support is refused before any fitting, with the reason."""
