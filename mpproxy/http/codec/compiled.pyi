# The compiled codec has the plain one's interface.
from mpproxy.http.codec.plain import make_request as make_request
from mpproxy.http.codec.plain import make_response as make_response
from mpproxy.http.codec.plain import parse_request as parse_request
from mpproxy.http.codec.plain import parse_response as parse_response
from mpproxy.http.codec.plain import read_request as read_request
from mpproxy.http.codec.plain import read_response as read_response
from mpproxy.http.codec.plain_chunks import Dechunker as Dechunker
from mpproxy.http.codec.plain_chunks import chunk as chunk
from mpproxy.http.codec.plain_headers import FieldRules as FieldRules
from mpproxy.http.codec.plain_headers import Headers as Headers
