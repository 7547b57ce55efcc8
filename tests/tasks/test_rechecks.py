import threading

from scrflow.tasks.contract.model import Made
from scrflow.tasks.contract.rechecks import Rechecks, rechecking


def test_calls_that_end_during_a_recheck_do_not_spend_its_time_again():
    """The first call has earned one recheck, and twenty threads together have not earned another."""
    checked = []

    def ends(seconds):
        with rechecking():
            rechecks(Made("inner", seconds, None, 0.0))

    class Counted(Rechecks):
        def _check(self, method, made):
            checked.append(made.seconds)
            for thread in [threading.Thread(target=ends, args=[1000]) for _ in range(20 * (len(checked) == 1))]:
                thread.start()
                thread.join()

    rechecks = Counted(None)
    rechecks.remember("inner", None, None, None, 500)
    ends(60_000)
    assert checked == [60_000]
    ends(1000)
    assert checked == [60_000, 1000]  # the recheck was quicker than booked, which frees the rest
