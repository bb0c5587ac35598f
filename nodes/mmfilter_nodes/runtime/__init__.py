"""The base class of nodes, and the services that a running node uses."""
