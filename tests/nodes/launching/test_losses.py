"""Every message that a node of the launch never handled is counted, and the launch's last lines say so."""

import re

from mmfilter_nodes.bus.ledger import Ledger
from mmfilter_nodes.launching.losses import describe_losses


def reported(output):
    """Returns (lost, sent) by node, from the lines just before the last."""
    ending = re.search(r"(\[launch\] +warning: .*\n)*\[launch\] .*\n\Z", output)[0]
    return {name: (int(lost), int(sent)) for name, lost, sent in re.findall(r"(\w+) lost (\d+) of (\d+)", ending)}


def test_what_dies_with_a_respawned_node_is_counted(command, tmp_path):
    (tmp_path / "chain.yaml").write_text("""
launch:
  - node: {type: numbers, params: {count: 400}}
  - node: {type: mortal, respawn: true, params: {dies_at: 308}}
  - node: {type: tally, params: {topic: /relayed}}
""")
    output = command("launch", "chain.yaml")
    losses, got = reported(output), int(re.search(r"got (\d+)", output)[1])
    # The source may have been held back when the node died. The respawned node then gets the rest.
    lost, sent = losses["mortal"]
    assert 1 <= lost <= 400 - 308
    assert got + losses.get("tally", (0,))[0] + lost == sent == 400
    assert re.search(rf"\[mortal\] .*lost {lost}\n", output)


def test_what_dies_with_a_node_that_fails_the_launch_is_counted(command, launch_file):
    file = launch_file(source=("numbers", {"count": 50}), mortal=("mortal", {"dies_at": 49}))
    assert reported(command("launch", file, status=1)) == {"mortal": (1, 50)}


def test_the_last_messages_of_a_source_that_does_not_wait_are_handled(command, launch_file):
    file = launch_file(source=("quitter", {"count": 100}), slow=("sleeper", {}), leaver=("tally", {"leaves_at": 5}))
    output = command("launch", file)
    assert "got 100\n" in output
    assert "leaver finished with 95 of 100 messages on /numbers unread" in output
    assert "lost" not in output


def test_losses_from_a_sender_outside_the_launch_are_reported_too():
    ledger = Ledger(["/gps"], [])
    ledger.counts[ledger.handled["/gps"]], ledger.counts[ledger.lost["/gps"]] = 7, 3
    assert describe_losses({"tracker": ledger}, ()) == ["warning: tracker lost 3 of 10 messages on /gps"]
    ledger.close()
