"""A coarse check of request policing before gunicorn. `lab run shapes` gives figures."""

import pytest

from mpproxy.lab.experiments.real_servers import run_shapes

pytestmark = [pytest.mark.network, pytest.mark.alone, pytest.mark.long]


def test_visitors_get_their_pages_while_costly_requests_look_like_theirs():
    shape, server = "same-shape", "gunicorn"
    figures = run_shapes([shape], [server], ["mpproxy"], 2, lambda *_: None)[shape][server][
        "mpproxy"
    ]
    assert figures["whole_pages"] >= 0.97
