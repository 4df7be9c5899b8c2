"""Where searches begin: the starting values, and further starts that may lead to a higher maximum."""
