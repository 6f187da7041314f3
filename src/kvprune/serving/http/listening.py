"""What a server does about its address, its key and its end, with or without Ray."""

import ipaddress
import signal
import socket
import sys
import warnings

from kvprune.errors import KVPruneError, KVPruneWarning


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


def warn_if_open(host: str, api_key: str | None) -> None:
    try:
        private = ipaddress.ip_address(host).is_loopback
    except ValueError:
        private = host == "localhost"
    if not private and api_key is None:
        message = f"Anyone who can reach {host} can use this server. Set KVPRUNE_API_KEY."
        warnings.warn(message, KVPruneWarning, stacklevel=2)


def announce(what: object, host: str, port: int) -> None:
    host = f"[{host}]" if ":" in host else host
    print(f"{what}\nListening on http://{host}:{port}/v1", file=sys.stderr, flush=True)


def exit_cleanly_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
