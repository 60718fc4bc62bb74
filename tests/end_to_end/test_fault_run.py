"""A sample of `mpproxy lab run faults`. The figures have its times."""

import pytest

from mpproxy.lab.experiments.faults.run import run_faults


@pytest.mark.long
@pytest.mark.alone
def test_each_fault_is_named_and_ends_and_nothing_stored_is_lost(engine):
    only = {
        "nfqueue": ["stop chm engine", "flush chm", "redis", "disk"],
        "ebpf": ["stop mbox engine", "kill mbox supervisor", "restart origin"],
    }[engine]
    result = run_faults([engine], only, lambda *_: None)
    assert len(result["faults"]) == len(only)
    assert (result["all_named"], result["all_recovered"], result["stored_lost"]) == (True, True, [])
    for row in result["faults"]:
        assert row["bot_requests"] > row["requests"] > row["lost"]
        assert bool(row["lost"]) == (row["fault"] in ("kill mbox supervisor", "restart origin"))
