import threading
import time

import pytest
from bluesky.utils import FailedStatus
from ophyd.status import StatusBase

from huffghost.plans.messages import together


class FailsAtOnce:
    name = "flyer"
    parent = None

    def kickoff(self):
        raise NotImplementedError

    def complete(self):
        status = StatusBase()
        status.set_exception(ValueError("the count is wrong"))
        time.sleep(0.05)  # The failure then reaches the RunEngine before the plan has waited.
        return status

    def prepare(self, block):
        self.prepared = StatusBase()
        threading.Timer(0.05, self.prepared.set_finished).start()
        return self.prepared


def test_a_failure_that_came_before_its_wait_does_not_fail_the_retake(engine):
    flyer = FailsAtOnce()

    def plan():
        with pytest.raises(FailedStatus):
            yield from together("complete", [flyer])
        yield from together("prepare", [flyer], 0)

    engine(plan())
    assert flyer.prepared.success
