"""Passes a cloud's warning that this spot machine will end on to Ray, which then drains it.

The cluster file starts it on each spot worker, with the address of that cloud's metadata service.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil

POLL_SECONDS = 1
# Google names no time. This is the notice that `up gcp --spot` asks for.
GCP_NOTICE_SECONDS = 120
CLAIM = Path.home() / "rayshard-cluster" / "spot_watcher.pid"

log = logging.getLogger("spot_watcher")


def ask(service: str, method: str, path: str, headers: dict[str, str]) -> str | None:
    """The metadata service's answer, or None for a 404. No proxy or redirect is followed."""
    with closing(HTTPConnection(service, timeout=2)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        if response.status not in (200, 404):
            raise HTTPException(f"{path} answered with status {response.status}")
        return response.read().decode() if response.status == 200 else None


def aws_end(service: str) -> float | None:
    """When EC2 will take this instance, or None if it has given no warning."""
    lifetime = {"X-aws-ec2-metadata-token-ttl-seconds": "60"}
    if not (token := ask(service, "PUT", "/latest/api/token", lifetime)):
        raise HTTPException("it gave no session token")
    session = {"X-aws-ec2-metadata-token": token}
    notice = ask(service, "GET", "/latest/meta-data/spot/instance-action", session)
    return (
        None if notice is None else datetime.fromisoformat(json.loads(notice)["time"]).timestamp()
    )


def gcp_end(service: str) -> float | None:
    """When Compute Engine will take this VM, or None if it has given no warning."""
    path = "/computeMetadata/v1/instance/preempted"
    preempted = (ask(service, "GET", path, {"Metadata-Flavor": "Google"}) or "").strip()
    if preempted not in ("TRUE", "FALSE"):
        raise HTTPException(f"{path} is neither TRUE nor FALSE")
    return time.time() + GCP_NOTICE_SECONDS if preempted == "TRUE" else None


CLOUDS = {"aws": aws_end, "gcp": gcp_end}


def own_nodes(ray_address: str) -> set[str]:
    """The ids of that cluster's Ray nodes on this machine."""
    return {
        argument.removeprefix("--node_id=")
        for process in psutil.process_iter(["name", "cmdline"])
        if process.info["name"] == "raylet"
        and f"--gcs-address={ray_address}" in (arguments := process.info["cmdline"] or [])
        for argument in arguments
        if argument.startswith("--node_id=")
    }


def drain(ray_address: str, node: str, end: float) -> bool:
    seconds = max(1, round(end - time.time()))
    command = [
        *(sys.executable, "-m", "ray.scripts.scripts", "drain-node"),
        *(f"--address={ray_address}", f"--node-id={node}"),
        *("--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=spot warning"),
        f"--deadline-remaining-seconds={seconds}",
    ]
    try:
        subprocess.run(command, check=True, timeout=30)
    except subprocess.SubprocessError as error:
        log.warning("Ray did not take the warning. Trying again. %s", error)
        return False
    log.info("Ray is draining node %s, which ends in %d s.", node, seconds)
    return True


def watch(
    cloud_end: Callable[[], float | None], ray_address: str, wanted: Callable[[], bool]
) -> None:
    """Poll while `wanted`. After the warning, drain any node that runs here, now or later.

    Ray's autoscaler starts Ray again on a machine whose node has ended.
    """
    end, failure = None, ""
    drained: set[str] = set()
    while wanted():
        try:
            end, failure = end or cloud_end(), ""
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            if failure != (failure := repr(error)):
                log.warning("No usable answer from the metadata service. Trying on. %s", failure)
        if end:
            nodes = own_nodes(ray_address) - drained
            drained |= {node for node in nodes if drain(ray_address, node, end)}
        time.sleep(POLL_SECONDS)


def claim_machine() -> Callable[[], bool]:
    """Become this machine's one watcher. Returns a test of whether a later one has not come."""
    CLAIM.parent.mkdir(exist_ok=True)
    CLAIM.write_text(own := str(os.getpid()))
    return lambda: CLAIM.exists() and CLAIM.read_text() == own


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cloud", choices=CLOUDS)
    parser.add_argument("metadata", help="HOST[:PORT] of the cloud's metadata service")
    parser.add_argument("ray_address", help="IP:PORT of the head, as given to `ray start`")
    options = parser.parse_args(arguments)
    if "/" in options.metadata:
        parser.error(f"give the metadata service as HOST[:PORT], not {options.metadata!r}")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    log.info("Watching %s for a spot warning.", options.metadata)
    watch(lambda: CLOUDS[options.cloud](options.metadata), options.ray_address, claim_machine())


if __name__ == "__main__":
    main(sys.argv[1:])
