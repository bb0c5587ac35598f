"""The `viewer` node's drawing, on Rerun. Only this folder imports it."""
