"""From a reading to an estimate: checking, time ordering, the first state, health and snapshots."""
