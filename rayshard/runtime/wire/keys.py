"""One cluster's TLS 1.3 credentials. Both ends show the same certificate, and trust no other."""

import datetime
import secrets
import ssl
import tempfile
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self


@dataclass(frozen=True)
class Keys:
    """A self-signed certificate, and its secret key under a password. They travel only by Ray."""

    certificate: bytes = field(repr=False)
    secret: bytes = field(repr=False)
    password: bytes = field(repr=False)

    @classmethod
    def new(cls) -> Self:
        # Only the driver makes keys, so workers are spared this import.
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

        key, password = ec.generate_private_key(ec.SECP256R1()), secrets.token_hex().encode()
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rayshard")])
        # It ends with its cluster, so no machine's clock need be right.
        since, until = datetime.datetime(1970, 1, 1), datetime.datetime(9999, 1, 1)
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(name, name, key.public_key(), serial, since, until)
        pem, locked = serialization.Encoding.PEM, serialization.BestAvailableEncryption(password)
        return cls(
            builder.sign(key, hashes.SHA256()).public_bytes(pem),
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, locked),
            password,
        )


@lru_cache(maxsize=8)
def tls_context(keys: Keys, listening: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=keys.certificate.decode())
    # ssl reads a key only from a file. The password never reaches the disk.
    with tempfile.NamedTemporaryFile(prefix="rayshard-") as file:
        file.write(keys.certificate + keys.secret)
        file.flush()
        context.load_cert_chain(file.name, password=keys.password)
    if listening:
        context.num_tickets = 0
    return context
