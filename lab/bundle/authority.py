"""A bundle's own certificate authority.

A certificate is valid either for a server or for a client, so no client can pose as the broker.
Keys are ECDSA P-256, which keeps a handshake cheap on a small computer.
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


def _unsigned_certificate(
    name: str, key: ec.EllipticCurvePrivateKey, *, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(_subject(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(VALID_FROM)
        .not_valid_after(datetime.now(UTC) + LIFETIME)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _key_file(key: ec.EllipticCurvePrivateKey) -> File:
    form = serialization.PrivateFormat.PKCS8
    return File(key.private_bytes(_PEM, form, serialization.NoEncryption()), SECRET)


def _alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(name))
    except ValueError:
        return x509.DNSName(name)


@dataclass(frozen=True)
class Authority:
    """The certificate and the private key that sign all other certificates of a bundle."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, project: str) -> Self:
        """Return a new self-signed authority, named after the project."""
        key, name = ec.generate_private_key(ec.SECP256R1()), f"{project} authority"
        draft = _unsigned_certificate(name, key, is_authority=True).issuer_name(_subject(name))
        return cls(draft.sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, certificate: bytes, private_key: bytes) -> Self:
        """Return the authority whose PEM files `files` made, given their contents.

        Raises ValueError or TypeError for any other contents.
        """
        loaded = x509.load_pem_x509_certificate(certificate)
        key = serialization.load_pem_private_key(private_key, None)
        if (
            not isinstance(key, ec.EllipticCurvePrivateKey)
            or key.public_key() != loaded.public_key()
        ):
            raise ValueError("the authority's key does not match its certificate")
        return cls(loaded, key)

    def files(self) -> Files:
        """Return the authority's certificate and its secret key, as PEM files."""
        return {"ca.crt": File(self.certificate.public_bytes(_PEM)), "ca.key": _key_file(self.key)}

    def issue(self, name: str, hosts: Iterable[str] = ()) -> Files:
        """Return a new key, its certificate and the authority's certificate, as PEM files.

        With `hosts`, the certificate is for a broker that has those names or addresses. Without
        them, it is for a client.
        """
        key, names = ec.generate_private_key(ec.SECP256R1()), list(map(_alternative_name, hosts))
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if names else ExtendedKeyUsageOID.CLIENT_AUTH
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = (
            _unsigned_certificate(name, key, is_authority=False)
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
