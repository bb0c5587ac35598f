"""What a node is, and what it is given while it runs."""
