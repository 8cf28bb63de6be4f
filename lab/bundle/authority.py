"""A bundle's own certificate authority.

A certificate is good for serving or for connecting, never both, so no client can pose as the
broker. Keys are ECDSA P-256, which keeps a handshake cheap on a small computer.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .layout import SECRET, File, Files

LIFETIME = timedelta(days=3653)
# A Raspberry Pi has no clock battery, and on a closed network its date may be years behind.
VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)

_PEM = serialization.Encoding.PEM


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _draft(name: str, key: ec.EllipticCurvePrivateKey, *, signs: bool) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not signs,
        key_cert_sign=signs,
        crl_sign=signs,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(_subject(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(VALID_FROM)
        .not_valid_after(datetime.now(UTC) + LIFETIME)
        .add_extension(x509.BasicConstraints(signs, 0 if signs else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _key_file(key: ec.EllipticCurvePrivateKey) -> File:
    form = serialization.PrivateFormat.PKCS8
    return File(key.private_bytes(_PEM, form, serialization.NoEncryption()), SECRET)


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(name))
    except ValueError:
        return x509.DNSName(name)


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, project: str) -> Self:
        key, name = ec.generate_private_key(ec.SECP256R1()), f"{project} authority"
        draft = _draft(name, key, signs=True).issuer_name(_subject(name))
        return cls(draft.sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, certificate: bytes, private_key: bytes) -> Self:
        """Raises ValueError or TypeError unless these are what `files` made."""
        known = x509.load_pem_x509_certificate(certificate)
        key = serialization.load_pem_private_key(private_key, None)
        if (
            not isinstance(key, ec.EllipticCurvePrivateKey)
            or key.public_key() != known.public_key()
        ):
            raise ValueError("the authority's key does not match its certificate")
        return cls(known, key)

    def files(self) -> Files:
        return {"ca.crt": File(self.certificate.public_bytes(_PEM)), "ca.key": _key_file(self.key)}

    def issue(self, name: str, hosts: Iterable[str] = ()) -> Files:
        """A new key and certificate: the broker's if it has `hosts`, else a client's."""
        key, names = ec.generate_private_key(ec.SECP256R1()), list(map(_host, hosts))
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if names else ExtendedKeyUsageOID.CLIENT_AUTH
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = (
            _draft(name, key, signs=False)
            .issuer_name(self.certificate.subject)
            .add_extension(issuer, critical=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        )
        if names:
            draft = draft.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return {
            "ca.crt": File(self.certificate.public_bytes(_PEM)),
            "tls.crt": File(draft.sign(self.key, hashes.SHA256()).public_bytes(_PEM)),
            "tls.key": _key_file(key),
        }
