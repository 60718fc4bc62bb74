"""Path patterns, and paths that are crafted to borrow a favour or to slip past a block."""

import posixpath
from fnmatch import fnmatchcase
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.gate.matching.paths import BroadPaths, StrictPaths


@pytest.mark.parametrize(
    ("pattern", "matched", "others"),
    [
        ("/feed.xml", "/feed.xml", "/feedxxml /feed.xml/ /feed.xml.php /Feed.xml"),
        ("/api/", "/api/ /api/a/b", "/api /apiary/ //api/"),
        ("/", "/ /a/b", "*"),
        ("/api/*", "/api/ /api/a/b", "/api /apiary/"),
        ("/api*", "/api /apiary/a", "/ap /a/api"),
        ("/api/**", "/api /api/ /api/a/b", "/apiary"),
        ("*.css", "/a.css /a/b.min.css", "/a.css/b /a.cssx /a;.css /a%3F.css /a#.css /a%2f.css"),
        ("**/info/refs", "/info/refs /a/b.git/info/refs", "/ainfo/refs /info/refs/a"),
        (
            "/u/*/feed",
            "/u/a/feed",
            "/u/a/b/feed /u/feed /u/../feed /u/a%2Fb/feed",
        ),
        ("/u/*/feed", "/u/.a/feed", "/u//feed /u/./feed /u/%2E/feed /u/%%33%42/feed"),
        ("/a/**/z", "/a/z /a/b/c/z /a/z/z", "/a/bz /az /a/z/y"),
        ("/s/**.js", "/s/a.js /s/a/b.js", "/s.js /t/a.js"),
        ("/*.git/", "/a.git/ /a.git/info/refs", "/a/b.git/ /a.git"),
    ],
)
def test_a_pattern_matches(pattern, matched, others):
    paths = StrictPaths([pattern])
    assert [
        path for path in f"{matched} {others}".split() if paths(path.encode())
    ] == matched.split()


def slowly(pattern, path):
    if not pattern:
        return not path
    if pattern[0] == "**":
        return any(slowly(pattern[1:], path[skip:]) for skip in range(len(path) + 1))
    return bool(path) and fnmatchcase(path[0], pattern[0]) and slowly(pattern[1:], path[1:])


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from(["a", "b", "*", "**", "a*", "*b", "*a*b"]), max_size=4),
    st.sampled_from(["a", "*b", "a*a*b"]),
    st.lists(st.sampled_from(["a", "b", "ab", "aab", "ba"]), min_size=1, max_size=5),
)
def test_patterns_agree_with_a_slow_and_obvious_matcher(first, last, path):
    paths = StrictPaths(["/" + "/".join([*first, last])])
    assert paths(("/" + "/".join(path)).encode()) == slowly([*first, last], path)


def test_a_long_path_is_blocked_unchecked_only_if_it_might_match():
    paths, odd = BroadPaths(["/admin/"]), b"/image/https%3A%2F%2Fa.test/" + b"%20" * 200
    assert (paths(odd), paths(odd + b"/admin"), paths(b"/%20" * 3000)) == (False, True, True)
    assert not paths(b"/a%20b" * 200 + b"/admin/")


def test_many_wildcards_and_a_long_path_come_to_an_end():
    """With plain backtracking, this would take years."""
    assert not BroadPaths(["/**/*a*a*a*a*a*/**/*a*a*/**/b"])((b"/" + b"a" * 60) * 1000 + b"/bb")


@pytest.mark.parametrize(
    "path",
    [
        r"/admin/",
        r"/ADMIN/x",
        r"//admin/",
        r"/./admin/",
        r"/x/../admin/",
        r"/%61dmin/",
        r"/%2561dmin/",
        r"/admin;x/",
        r"/admin%2fx",
        r"/x/..;/admin/",
        r"/x\..\admin\y",
        r"/admin/../x",
        r"/x//../../admin/",
        r"/xmlrpc.php/x",
        r"/xmlrpc.php#x",
        r"/xmlrpc%2Ephp",
        r"/x/%2e%2e/xmlrpc.php",
        r"/caf%c3%a9",
        r"/café",
        r"/admin/x/..",
    ],
)
def test_a_block_holds_however_the_path_is_spelled(path):
    assert BroadPaths(["/admin/", "/xmlrpc.php", "/caf%C3%A9"])(path.encode())


@pytest.mark.parametrize("path", ["/administer", "/a/admin/", "/a%20b/../c", "/xmlrpc.phpx", "/"])
def test_a_block_leaves_other_paths_alone(path):
    assert not BroadPaths(["/admin/", "/xmlrpc.php"])(path.encode())


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(["/", "..", ".", "%2e", "%2f", "%25", "61", "a", "%61"]), max_size=8)
)
def test_a_block_holds_for_what_a_server_makes_of_the_path(parts):
    path = "/" + "".join(parts)
    served = posixpath.normpath("/" + unquote(path).lstrip("/"))
    assert BroadPaths(["/a"])(path.encode()) or not f"{served}/".startswith("/a/")
