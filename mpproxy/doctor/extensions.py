"""Says which of the optional compiled parts this installation has."""

from mpproxy import compiled
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.doctor.findings import Finding
from mpproxy.http import codec, h2
from mpproxy.system import extensions


def check_codec() -> Finding:
    if codec.IS_COMPILED:
        return Finding("codec", "ok", "the compiled codec is in use")
    detail = "the plain Python codec is in use, so each request takes more CPU time"
    return Finding("codec", "warning", detail, _remedy("gcc and python3-dev"))


def check_request_path() -> Finding:
    if compiled.is_usable():
        return Finding("request path", "ok", "the request path is compiled")
    detail = "the request path is interpreted, so each request takes more CPU time"
    return Finding("request path", "warning", detail, _remedy("gcc and python3-dev"))


def check_http2(config: MboxConfig) -> Finding:
    if not config.http2:
        return Finding("http2", "ok", "HTTP/2 is turned off, so clients use HTTP/1.1")
    if h2.IS_AVAILABLE:
        return Finding("http2", "ok", "clients may use HTTP/2")
    detail = "the binding of libnghttp2 is not loaded, so clients use HTTP/1.1"
    return Finding("http2", "warning", detail, _remedy("gcc, python3-dev and libnghttp2-dev"))


def _remedy(packages: str) -> str:
    if extensions.ARE_OFF:
        return "unset MPPROXY_NO_EXTENSIONS"
    return f"install {packages}, then install mpproxy again with `pip --no-cache-dir -v`"
