"""Whether the end of a search is a true maximum: separation, boundaries, false peaks and lost digits."""
