"""Room for a pool's first workers: on the machines there are, or on more from the autoscaler."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from rayshard.errors import InputError, RunError
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.lifetime import Lease
from rayshard.runtime.driver.machines import live_machines
from rayshard.runtime.driver.placement import Machine, default_placement, place_workers
from rayshard.runtime.driver.pool.autoscaler import MachineRequest, machine_cpus, spare_machines
from rayshard.runtime.driver.pool.roster import log
from rayshard.runtime.settings import ClusterSettings

GROWTH_TIMEOUT_S = 600.0
_BUSY_TIMEOUT_S = 30.0
# Ray shows the CPUs of actors that have just ended as taken for a moment.
_BUSY_NOTICE_S = 3.0
_BETWEEN_LOOKS_S, _BETWEEN_REPORTS_S = 0.25, 30.0


def find_room(
    pins: Mapping[str, Pin] | None, settings: ClusterSettings, lease: Lease
) -> tuple[list[Machine], dict[str, Machine]]:
    """Ray's machines, and the one for each worker."""
    machines = lasting_machines(lease)
    # The autoscaler cannot be asked for a machine by its address, nor always by its labels.
    if pins and set(pins.values()) == {Pin()} and (more := _lacking(pins, machines, settings)):
        with lease.calls():
            spare = spare_machines(machines, machine_cpus(settings))
        if spare >= more:
            machines = _grow(pins, machines, settings, lease)
        elif spare:
            log.warning(
                "%d workers need %d more machines, and the autoscaler may start only %d, so it is "
                "not asked. Raise its max_workers, or use fewer workers.",
                len(pins),
                more,
                spare,
            )
    began, noticed = time.monotonic(), False
    while True:
        with suppress(InputError):
            return machines, _place(pins, machines, settings)
        # This refuses a cluster that would be too small even with nothing else running.
        _place(pins, [replace(m, free_cpus=0 if m.cpuless else m.cpus) for m in machines], settings)
        waited_s = time.monotonic() - began
        if waited_s > _BUSY_TIMEOUT_S:
            raise RunError(
                f"Other work has held the CPUs that the workers would reserve for {waited_s:.0f} "
                "s. See `ray status`. Try again later, or lower or leave out --cpus-per-worker "
                "(cpus_per_worker in Python)."
            )
        if waited_s > _BUSY_NOTICE_S and not noticed:
            noticed = True
            log.warning("Waiting up to %g s for CPUs that other work holds.", _BUSY_TIMEOUT_S)
        time.sleep(_BETWEEN_LOOKS_S)
        machines = lasting_machines(lease)


def _grow(
    pins: Mapping[str, Pin], machines: list[Machine], settings: ClusterSettings, lease: Lease
) -> list[Machine]:
    request, asked = MachineRequest(settings), _lacking(pins, machines, settings)
    log.warning(
        "The cluster has too few machines for %d workers. Asking its autoscaler for %d more, and "
        "waiting up to %g s.",
        len(pins),
        asked,
        GROWTH_TIMEOUT_S,
    )
    began = reported = time.monotonic()
    lacking, ask_at = asked, began
    try:
        while lacking:
            if (now := time.monotonic()) > began + GROWTH_TIMEOUT_S:
                raise RunError(
                    f"The autoscaler added {max(0, asked - lacking)} of the {asked} machines asked "
                    f"for in {GROWTH_TIMEOUT_S:g} s. `ray status` says why, such as a limit or a "
                    "quota. Raise that, use fewer workers, or try again if machines are starting."
                )
            with lease.calls():
                if now >= ask_at:
                    request.ask(lacking, machines)
                    ask_at = float("inf")
                elif request.granted():
                    # Ask again only if other work takes the CPUs first.
                    ask_at = now + _BUSY_NOTICE_S
            time.sleep(_BETWEEN_LOOKS_S)
            machines, before = lasting_machines(lease), lacking
            lacking = _lacking(pins, machines, settings)
            if lacking < before or now > reported + _BETWEEN_REPORTS_S:
                reported, joined = now, max(0, asked - lacking)
                log.warning(
                    "%d of %d machines have joined after %.0f s.", joined, asked, now - began
                )
        # The first machines may have been idle for long enough to be ended. A grant resets that.
        with lease.calls():
            request.granted(wait_s=_BUSY_NOTICE_S)
    finally:
        with suppress(RunError), lease.calls():
            request.withdraw()
    return machines


def _lacking(
    pins: Mapping[str, Pin], machines: Sequence[Machine], settings: ClusterSettings
) -> int:
    """How many more machines the workers need, if none is to hold more than it should."""
    each = settings.workers_per_node or 1
    seats = sum(m.seats(each, settings.cpus_per_worker) for m in machines if not m.cpuless)
    return max(0, -(-(len(pins) - seats) // each))


def _place(
    pins: Mapping[str, Pin] | None, machines: Sequence[Machine], settings: ClusterSettings
) -> dict[str, Machine]:
    if pins is None:
        return default_placement(machines, settings.workers_per_node, settings.cpus_per_worker)
    return place_workers(pins, machines, settings.workers_per_node, settings.cpus_per_worker)


def lasting_machines(lease: Lease) -> list[Machine]:
    """Ray's live machines, less those that are draining."""
    with lease.calls():
        return [machine for machine in live_machines() if not machine.draining]
