"""Compares the nodes' ledgers, to find the messages that were sent to a node and that it never handled."""

from collections.abc import Collection, Mapping

from mmfilter_nodes.bus.ledger import Ledger


def sent_to(name: str, ledgers: Mapping[str, Ledger]) -> dict[str, int]:
    """Returns how many messages the launch's nodes have published on each topic that this node subscribes to."""
    return {
        topic: sum(ledger.counts[ledger.sent[topic]] for ledger in ledgers.values() if topic in ledger.sent)
        for topic in ledgers[name].handled
    }


def describe_losses(ledgers: Mapping[str, Ledger], left_early: Collection[str]) -> list[str]:
    """Returns a line for each node and topic with a loss. Nodes in `left_early` finished of their own accord."""
    lines = []
    for name, ledger in ledgers.items():
        for topic, sent in sent_to(name, ledgers).items():
            handled, lost = ledger.counts[ledger.handled[topic]], ledger.counts[ledger.lost[topic]]
            unread = ledger.unaccounted(topic, sent) if name in left_early else 0
            if sent and handled <= sent:
                lost = sent - handled - unread
            else:  # there is a sender outside the launch, of which only the node's own count can tell
                sent = handled + lost
            if lost:
                lines.append(f"warning: {name} lost {lost} of {sent} messages on {topic}")
            if unread:
                lines.append(f"{name} finished with {unread} of {sent} messages on {topic} unread")
    return lines
