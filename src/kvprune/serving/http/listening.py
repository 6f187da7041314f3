"""What a server does about its address, its key and its end, with or without Ray."""

import ipaddress
import signal
import socket
import sys
import warnings

from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.serving.config import Access


def bind(host: str, port: int) -> socket.socket:
    """Bound before the model loads, so that a taken port is reported at once."""
    listener = None
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
        if sys.platform != "win32":  # where it would let two servers share a port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        if listener is not None:
            listener.close()
        reason = getattr(error, "strerror", error)
        raise KVPruneError(f"Cannot listen on {host}:{port}: {reason}. Change --host or --port.") from None
    return listener


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def warn_if_open(host: str, access: Access) -> None:
    if not access.is_local and not access.key_digests:
        message = f"Anyone who can reach {host} can use this server. Set KVPRUNE_API_KEY."
        warnings.warn(message, KVPruneWarning, stacklevel=2)


def announce(what: object, host: str, port: int) -> None:
    host = f"[{host}]" if ":" in host else host
    print(f"{what}\nListening on http://{host}:{port}/v1", file=sys.stderr, flush=True)


def exit_cleanly_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
