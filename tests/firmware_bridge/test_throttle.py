import structlog
from structlog.testing import capture_logs

from firmware_bridge.throttle import ThrottledLog


def test_each_event_is_logged_once_in_five_seconds_with_a_count_of_the_rest():
    times = iter([0, 1, 2, 4.9, 5])
    with capture_logs() as lines:
        log = ThrottledLog(structlog.get_logger(), lambda: next(times))
        for event in "aabaa":
            log.warning(event)
    seen = [(line["event"], line.get("suppressed")) for line in lines]
    assert seen == [("a", None), ("b", None), ("a", 2)]
