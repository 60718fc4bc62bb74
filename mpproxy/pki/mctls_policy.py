"""Reads a site's signed context policy, and finds the key by which that policy knows an mbox."""

from pathlib import Path

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.peer_keys import Identity
from mpproxy.system.text_files import read_text

SIGN_COMMAND = "`mpproxy contexts sign`"


def mbox_identity(secret: bytes) -> Identity:
    """Derives an mbox's key pair for multi-context TLS from its secret."""
    return Identity(secret, "contexts")


def read_policy(path: Path) -> ContextPolicy:
    """Reads a policy, and checks its signature. Raises ValueError."""
    try:
        policy = ContextPolicy.decode(read_text(path))
        policy.check_signature()
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror}; {SIGN_COMMAND} makes one"
        ) from None
    except ContextError as error:
        raise ValueError(f"{path}: {error}; make it again with {SIGN_COMMAND}") from None
    return policy


def read_policy_for(host: str, path: Path) -> ContextPolicy:
    """Like `read_policy`, and also requires that the policy is for `host`."""
    if (policy := read_policy(path)).site != host:
        raise ValueError(f"{path} is for {policy.site!r}; sign one for {host}")
    return policy


def listed_identity(policy: ContextPolicy, secrets: list[bytes]) -> Identity:
    """Returns the first of the mbox's identities that the policy allows. Raises ValueError.

    Every secret is tried, so that the secret and the policy can be changed in either order.
    """
    identities = list(map(mbox_identity, secrets))
    if listed := [identity for identity in identities if identity.public in policy.mboxes]:
        return listed[0]
    key = identities[0].public.hex()
    raise ValueError(f"the policy does not allow this mbox; have it signed with --mbox {key}")
