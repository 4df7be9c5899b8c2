"""Newton's method for many fits at once. It sees only functions of the parameters. Start at `optimizer.py`."""
