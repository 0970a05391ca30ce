"""On the head: wait for COUNT workers, for at most SECONDS. `ray up` returns before they join."""

import logging
import sys
import time

import ray

count, seconds = map(int, sys.argv[1:])
deadline = time.monotonic() + seconds
ray.init(address="auto", logging_level=logging.ERROR, log_to_driver=False)
shown = None
while (joined := sum(node["Alive"] for node in ray.nodes()) - 1) < count:
    if time.monotonic() > deadline:
        sys.exit(
            f"Only {joined} of {count} workers joined in {seconds} s. "
            "The reason is in /tmp/ray/session_latest/logs/monitor.* on the head."
        )
    if joined != shown:
        print(f"{joined} of {count} workers have joined", flush=True)
        shown = joined
    time.sleep(1)
print(f"All {count} workers have joined")
