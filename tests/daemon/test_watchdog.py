from mpproxy.daemon.watchdog import Observation, Pulse, Watchdog


def seconds_until_hung(watchdog, cpu_share=0.0, is_stopped=False, beat_s=0.0, step_s=0.1):
    watchdog.restart()
    for step in range(1000):
        at_s = step * step_s
        if watchdog.judge(Observation(at_s, beat_s, at_s * cpu_share, is_stopped)) is Pulse.HUNG:
            return round(at_s)
    return None


def test_a_process_that_beats_is_never_suspected():
    watchdog = Watchdog(2)
    samples = (Observation(step / 10, step // 3 * 0.3, step / 10, False) for step in range(1000))
    assert set(map(watchdog.judge, samples)) == {Pulse.ALIVE}


def test_a_stopped_process_is_reported_at_once_and_hung_after_a_second_whatever_its_patience():
    assert Watchdog(20).judge(Observation(0, 0, 0, True)) is Pulse.SILENT
    assert seconds_until_hung(Watchdog(20), is_stopped=True, beat_s=50) == 1


def test_a_process_that_waits_or_computes_without_end_is_hung_after_its_patience():
    assert [seconds_until_hung(Watchdog(2), share) for share in (0, 1)] == [2, 2]


def test_a_process_that_is_short_of_cpu_gets_longer_but_not_for_ever():
    assert [seconds_until_hung(Watchdog(2), share) for share in (0.25, 0.001)] == [8, 20]


def test_a_pause_of_the_whole_machine_is_not_held_against_a_process():
    watchdog = Watchdog(2)
    assert [watchdog.judge(Observation(at_s, 0, 0, False)) for at_s in (0, 600)] == [
        Pulse.ALIVE
    ] * 2


def test_a_long_job_is_waited_for_unless_it_is_announced_too_far_ahead():
    assert [seconds_until_hung(Watchdog(2), 1, beat_s=ahead) for ahead in (30, 1e9)] == [32, 2]


def test_work_that_is_only_slow_gets_twice_the_time_at_each_try():
    watchdog = Watchdog(2)
    assert [seconds_until_hung(watchdog, 1) for _ in range(7)] == [2, 4, 8, 16, 32, 60, 60]
