"""Reaches a scheduler that is already running."""

import contextlib
import json
import os
import ssl
import time
from pathlib import Path

import dask
import distributed

from nestmix.errors import ExecutionError
from nestmix.execution.profile import TlsFiles
from nestmix.storage import redact


def attach(
    address: str | None, file: str | None, tls: TlsFiles | None, seconds: float, stack: contextlib.ExitStack
) -> distributed.Client:
    """Connect to a scheduler by its address or its file. The client ends with the stack, and the cluster goes on."""
    address = address or _address_in(Path(os.path.expanduser(file or "")), seconds)
    if tls and "://" not in address:
        address = f"tls://{address}"
    if tls and not address.startswith("tls://"):
        raise ExecutionError(f"Certificates were given, but the scheduler at {redact(address)} does not use TLS.")
    if address.startswith("tls://") and not (tls or dask.config.get("distributed.comm.tls.ca-file")):
        raise ExecutionError(
            f"The scheduler at {redact(address)} uses TLS: pass --tls-ca-file, --tls-cert and --tls-key."
        )
    try:
        client = distributed.Client(address, security=security_of(tls), timeout=seconds, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ExecutionError(
            f"Cannot reach the scheduler at {redact(address)}: {redact(str(error.__cause__ or error)).rstrip('.')}. "
            "Check that it is running, that the address is right, and that both sides agree on TLS."
        ) from None
    stack.enter_context(client)
    return client


def security_of(tls: TlsFiles | str | None) -> distributed.Security | None:
    """Dask's TLS settings for these files, or for temporary certificates if `tls` is a text."""
    if tls is None:
        return None
    if isinstance(tls, str):
        try:
            return distributed.Security.temporary()  # type: ignore[no-any-return]
        except ImportError:
            raise ExecutionError("'tls: temporary' needs the package cryptography. Install it.") from None
    try:
        ssl.create_default_context(cafile=tls.ca_file).load_cert_chain(tls.cert, tls.key, password=lambda: b"")
    except OSError as error:
        raise ExecutionError(f"Cannot use the TLS files {tls.ca_file}, {tls.cert} and {tls.key}: {error}.") from None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{kind}": getattr(tls, kind) for role in roles for kind in ("cert", "key")}
    return distributed.Security(require_encryption=True, tls_ca_file=tls.ca_file, **files)


def _address_in(file: Path, seconds: float) -> str:
    """The address in a scheduler file, waiting up to `seconds` for a scheduler that is starting to write it."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                cause = error.strerror if isinstance(error, OSError) else "it holds no scheduler's address"
                raise ExecutionError(f"Cannot read the scheduler file {file}: {cause}.") from None
        time.sleep(0.1)
