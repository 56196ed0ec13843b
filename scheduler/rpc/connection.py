"""Addresses and secrets, as both ends of a connection read them."""

import ipaddress
import os
import ssl
from pathlib import Path
from typing import NamedTuple

from scheduler.errors import InputError

FilePath = str | os.PathLike[str]

DEFAULT_ADDRESS = "127.0.0.1:50051"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        # Without brackets, the end of an IPv6 address would pass for a port.
        host = ""
    if not (host and "/" not in host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051")
    return Address(host, int(port))


def read_token(path: FilePath) -> str:
    token = _read(path).removeprefix(b"\xef\xbb\xbf").strip()
    if not token or not all(0x20 < byte < 0x7F for byte in token):
        raise InputError(f"{path}: a token must be one word of printable ASCII; make one with `openssl rand -hex 32`")
    return token.decode()


def read_authority(path: FilePath) -> bytes:
    """The certificates to trust. They are checked here because gRPC would only fail at each handshake."""
    content = _read(path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path}: holds no certificate in PEM form") from None
    return content


def read_identity(certificate: FilePath | None, key: FilePath | None) -> tuple[bytes, bytes] | None:
    """The private key and its certificate chain, or None if neither was given."""
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InputError("a TLS certificate and its key go together; give both --tls-cert and --tls-key")
    identity = _read(key), _read(certificate)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(f"{certificate} and {key} are not a PEM certificate and its unencrypted key") from None
    return identity


def _read(path: FilePath) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
