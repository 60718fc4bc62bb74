"""Why a session ends early. A cause is spelled the same in alerts, logs, pages and the docs."""

import re

CAUSES = {
    "unreachable": "the mbox cannot be reached",
    "not_offered": "the server does not offer multi-context TLS for this site",
    "policy_altered": "the policy is not what the site signed",
    "unusable_authority": "the site's certificate authority cannot vouch for a policy",
    "policy_expired": "the policy has expired",
    "policy_differs": "the two ends hold different policies",
    "wrong_mbox_key": "the mbox's key is not one that the policy allows",
    "wrong_victim": "the inner session does not end at the site",
    "wrong_session": "the two ends are not in the same session",
    "frame_missing": "a frame was dropped or reordered",
    "frame_repeated": "a frame was repeated",
    "frame_altered": "a sealed frame was altered, dropped, repeated or reordered",
    "read_part_changed": "a part that the mbox may only read was changed",
    "private_copy": "a visible field has a private copy",
    "truncated": "the stream was cut short",
    "timed_out": "the other side was silent for too long",
    "too_large": "a frame or a head is too large",
    "malformed": "the other side does not follow the protocol",
    "no_proof": "the mbox's redirects lead to no token",
    "refused": "the mbox refused",
}
_WORD = re.compile(rb"[a-z_]{1,32}")


class ContextError(Exception):
    """The only exception for a failed mcTLS session. `cause` is a key of `CAUSES`."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(f"{cause}: {CAUSES[cause]}" + (f" ({detail})" if detail else ""))
        self.cause, self.detail = cause, detail


def word(text: bytes) -> str:
    """Returns a cause or a reason that a peer sent, or "malformed" if it is not safe to display."""
    return text.decode() if _WORD.fullmatch(text) else "malformed"
