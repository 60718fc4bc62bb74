"""What `make fuzz` has found, and that its targets still fit the parsers."""

import pytest

from tests.fuzz.targets import targets


@pytest.fixture(scope="module")
def every(tmp_path_factory):
    return targets(tmp_path_factory.mktemp("fuzz"))


def test_each_seed_is_accepted_so_that_fuzzing_gets_past_the_first_check(every):
    for name, target in every.items():
        for seed in target.seeds:
            try:
                target.parse(seed)
            except target.error as error:
                pytest.fail(f"{name} refuses {seed[:40]}: {error}")


@pytest.mark.parametrize(
    ("mark", "offset", "patch"),
    [(b"PK\5\6", 8, bytes(8)), (b"PK\1\2", 6, b"\xe4"), (b"PK\1\2", 8, b"\1")],
    ids=["no members", "a later version", "a password"],
)
def test_an_odd_zip_archive_is_explained(every, mark, offset, patch):
    archive = bytearray(next(seed for seed in every["as-rel"].seeds if seed.startswith(b"PK")))
    at = archive.index(mark) + offset
    archive[at : at + len(patch)] = patch
    with pytest.raises(every["as-rel"].error, match="unpack it"):
        every["as-rel"].parse(bytes(archive))
