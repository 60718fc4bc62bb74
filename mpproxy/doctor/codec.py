"""Says which of the two HTTP codecs this installation uses."""

from mpproxy.doctor.findings import Finding
from mpproxy.http import codec


def check_codec() -> Finding:
    if codec.IS_COMPILED:
        return Finding("codec", "ok", "the compiled codec is in use")
    detail = "the plain Python codec is in use, so each request takes more CPU time"
    if codec.IS_PLAIN_FORCED:
        return Finding("codec", "warning", detail, "unset MPPROXY_NO_EXTENSIONS")
    remedy = "install gcc and python3-dev, then install mpproxy again with `pip --no-cache-dir -v`"
    return Finding("codec", "warning", detail, remedy)
