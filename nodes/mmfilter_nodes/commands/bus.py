"""`mmfilter bus` runs a bus with no nodes."""

import time


def bus() -> None:
    """Run a bus alone, at MMFILTER_BUS or on free ports."""
    from mmfilter_nodes.bus.proxy import serve
    from mmfilter_nodes.bus.sockets import Address

    with serve(Address.from_environment()) as address:
        print(f"MMFILTER_BUS={address}", flush=True)
        while True:
            time.sleep(1)
