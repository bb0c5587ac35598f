"""The built-in node types.

They are imported whenever the plugins are, so they import NumPy and other heavy libraries only inside functions.
"""
