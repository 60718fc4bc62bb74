"""The TLS contexts and certificate authorities that a client trusts."""

import ssl
import warnings
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.x509.verification import Store

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import ALPN_CLIENT, ALPN_INNER
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.pinning import modern_context


class Trust:
    """Verifies the victim and the policy's signer by CA, and leaves the mbox to the policy."""

    def __init__(self, ca_file: Path | None) -> None:
        """Trusts the CAs in `ca_file`, or else the system's. Raises ValueError."""
        self._ca_file = ca_file
        #: No CA vouches for an mbox. After the handshake, its key must be found in the policy.
        self.to_mbox = modern_context(is_server=False, protocol=ALPN_CLIENT)
        self.to_victim = origin_context(ca_file)
        self.to_victim.minimum_version = ssl.TLSVersion.TLSv1_3
        self.to_victim.set_alpn_protocols([ALPN_INNER])
        self.authorities = _store(self.to_victim, ca_file)

    async def take_step(self, url: str) -> str:
        """Requests one step of a challenge by ordinary HTTPS, and returns where it redirects."""
        import aiohttp
        from yarl import URL

        context = origin_context(self._ca_file)
        context.load_default_certs()  # Other mboxes and the AS's proxy may not use the site's CA.
        try:
            async with (
                aiohttp.ClientSession() as http,
                http.get(URL(url, encoded=True), ssl=context, allow_redirects=False) as response,
            ):
                if "Location" not in response.headers:
                    raise ContextError("no_proof", f"a step answers {response.status}")
                return response.headers["Location"]
        except (aiohttp.ClientError, ValueError) as error:
            raise ContextError("no_proof", f"a step fails: {type(error).__name__}") from None


def _store(context: ssl.SSLContext, ca_file: Path | None) -> Store:
    certificates = []
    with warnings.catch_warnings(action="ignore"):  # Some old roots have odd serial numbers.
        for der in context.get_ca_certs(binary_form=True):
            with suppress(ValueError):
                certificates.append(x509.load_der_x509_certificate(der))
        # OpenSSL loads a CA directory lazily, so its certificates are not in the list above.
        folder = None if ca_file or certificates else ssl.get_default_verify_paths().capath
        for path in Path(folder).glob("*.0") if folder else ():
            with suppress(ValueError, OSError):
                certificates += x509.load_pem_x509_certificates(path.read_bytes())
    if not certificates:
        raise ValueError(
            f"{ca_file or 'the system'} has no authority's certificate; give a ca_file"
        )
    return Store(certificates)
