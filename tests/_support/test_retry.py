from ptrstream._support.retry import Backoff


def test_the_wait_doubles_up_to_its_limit_and_starts_again_after_a_success():
    backoff = Backoff(0.25, 1.5)
    assert [backoff.failed() for _ in range(5)] == [0.25, 0.5, 1.0, 1.5, 1.5]
    assert backoff.failures == 5
    backoff.reset()
    assert (backoff.failures, backoff.failed()) == (0, 0.25)
