"""Reads and checks addresses, tokens and TLS files, for the client and the server alike."""

import codecs
import ipaddress
import os
import ssl
from pathlib import Path
from typing import NamedTuple

from scheduler.errors import InputError

FilePath = str | os.PathLike[str]

DEFAULT_ADDRESS = "127.0.0.1:50051"
_MAX_PORT = 65535


class Address(NamedTuple):
    """A host and a port. An IPv6 host is kept without its brackets, and printed with them."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether the host is a loopback address or "localhost". No name is resolved."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_address(text: str) -> Address:
    """The address in a text such as "127.0.0.1:50051" or "[::1]:50051". Raises InputError for any other form."""
    host, _, port = text.rpartition(":")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        # Without brackets, the end of an IPv6 address would pass for a port.
        host = ""
    host_is_valid = bool(host) and "/" not in host
    port_is_valid = port.isascii() and port.isdigit() and len(port) <= len(str(_MAX_PORT)) and int(port) <= _MAX_PORT
    if not (host_is_valid and port_is_valid):
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051")
    return Address(host, int(port))


def read_token(path: FilePath) -> str:
    """The bearer token in a file, without the byte-order mark and the white space that an editor may have added."""
    token = _read(path).removeprefix(codecs.BOM_UTF8).strip()
    if not token or not all(ord("!") <= byte <= ord("~") for byte in token):
        raise InputError(f"{path}: a token must be one word of printable ASCII; make one with `openssl rand -hex 32`")
    return token.decode()


def read_authority(path: FilePath) -> bytes:
    """The PEM certificates to trust. They are checked here, because gRPC would fail only at each handshake."""
    content = _read(path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path}: holds no certificate in PEM form") from None
    return content


def read_identity(certificate: FilePath | None, key: FilePath | None) -> tuple[bytes, bytes] | None:
    """The PEM private key and certificate chain, checked to belong together, or None if neither file was given."""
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
    """The file's bytes. Raises InputError if it cannot be read."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
