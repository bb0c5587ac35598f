"""Shows estimates and tracks as text, as HTML and as plots."""
