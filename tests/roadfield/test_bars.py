from cluster.progress import Progress
from roadfield.bars import LogLines


def lines_of(events):
    """What a log gets from (second, progress) pairs."""
    lines = []
    seconds = (second for second, _ in events)
    observe = LogLines(lines.append, lambda: next(seconds))
    for _, progress in events:
        observe(progress)
    return lines


def test_an_hour_long_stage_is_a_few_lines_with_a_rate_and_the_time_left():
    lines = lines_of([(second, Progress("solve", 2 * second, 7200, 3600 - second)) for second in range(3601)])
    assert lines[0] == "solve: 60 of 7,200, 120 a minute, 1 h 0 min left"
    assert lines[-2:] == ["solve: 5,460 of 7,200, 120 a minute, 14 min left", "solve: 7,200 done in 1 h 0 min"]
    assert len(lines) == 8


def test_quick_stages_that_come_again_and_again_leave_no_line():
    assert lines_of([(second / 2, Progress("join", second % 2, 1)) for second in range(200)]) == []


def test_resumed_tiles_do_not_count_towards_the_rate():
    lines = lines_of([(0, Progress("solve", 900, 1000)), (60, Progress("solve", 905, 1000))])
    assert lines == ["solve: 905 of 1,000, 5.0 a minute, 19 min left"]
