"""The address at which a driver waits for workers on other hosts."""

import ipaddress
import logging
import socket
from contextlib import suppress

import psutil

from engine import InputError

logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
# These lead to containers, virtual machines or a management controller, never to nodes.
_HOST_ONLY = ("docker", "virbr", "br-", "veth", "lxc", "lxd", "cni", "podman", "idrac", "usb")


def interfaces() -> dict[str, list[str]]:
    """The IPv4 addresses of each of this host's interfaces that is up."""
    down = {name for name, state in psutil.net_if_stats().items() if not state.isup}
    found = {
        name: [entry.address for entry in entries if entry.family == socket.AF_INET]
        for name, entries in psutil.net_if_addrs().items()
    }
    return {name: addresses for name, addresses in found.items() if addresses and name not in down}


def describe_interfaces() -> str:
    """List the interfaces for a user who must choose one."""
    return ", ".join(f"{name} ({addresses[0]})" for name, addresses in interfaces().items())


def interface_address(name: str, setting: str) -> str:
    """The address of the interface that a setting names."""
    if addresses := interfaces().get(name):
        return addresses[0]
    raise InputError(
        f"{setting} is {name!r}, but {socket.gethostname()} has no such interface with an IPv4 "
        f"address. Choose from {describe_interfaces()}."
    )


def scheduler_host(interface: str | None) -> str:
    """The address of the interface, or else of the host's name if other hosts can reach that."""
    if interface:
        return interface_address(interface, "scheduler_interface")
    candidates = {
        address: name
        for name, addresses in interfaces().items()
        for address in addresses
        if not (ip := ipaddress.ip_address(address)).is_loopback and not ip.is_link_local
    }
    named = None
    with suppress(OSError):
        named = socket.gethostbyname(socket.gethostname())
    if named in candidates:
        return named
    if not candidates:
        return LOOPBACK
    # A cluster's own network is usually private.
    public_last = sorted(candidates, key=lambda a: not ipaddress.ip_address(a).is_private)
    chosen = min(public_last, key=lambda a: candidates[a].startswith(_HOST_ONLY))
    logger.info(
        "This host's name gives %s, which other hosts cannot reach. Workers will call %s, on %s; "
        "scheduler_interface in the cluster file chooses another.",
        *(named or "no address", chosen, candidates[chosen]),
    )
    return chosen
