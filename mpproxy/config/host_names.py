"""Converts international host names to ASCII as browsers do: by UTS 46, non-transitional.

Python's own "idna" codec follows IDNA 2003, which turns faß.de into fass.de, another domain.
"""

from urllib.parse import SplitResult

_JOINERS = "\u200c\u200d"


def to_ascii(name: str) -> str:
    """Returns the name in lower case, with Punycode where it is needed. Raises UnicodeError."""
    if name.isascii():
        return name.lower()
    import idna  # Most deployments never need its tables.

    labels = idna.uts46_remap(name, std3_rules=False).split(".")
    # `idna.encode` applies the registries' stricter rules, and refuses the underscores and the
    # symbols that browsers accept. These are the checks that browsers make.
    for label in (label for label in labels if not label.isascii()):
        idna.check_initial_combiner(label)
        idna.check_bidi(label)
        joiners = (at for at, character in enumerate(label) if character in _JOINERS)
        if not all(idna.valid_contextj(label, at) for at in joiners):
            raise UnicodeError("a joiner is out of place")
    return ".".join(
        label if label.isascii() else f"xn--{label.encode('punycode').decode()}" for label in labels
    )


def written_host(url: SplitResult) -> str:
    """Returns a URL's host name as it was written.

    `url.hostname` is in Python's lower case, where a final Σ is ς. For UTS 46 that is another name.
    """
    return url.netloc.rpartition("@")[2].partition(":")[0]
