"""Run by `test_platform.py`: one call begins inside another, and outlasts that one's thread."""

import threading

import threadpoolctl

import fwprob as fw


def paused_call():
    """A thread that is inside a call, and the event that lets it go on."""
    is_inside, may_go_on = threading.Event(), threading.Event()

    def objective(atoms, weights):
        is_inside.set()
        may_go_on.wait(60)
        return weights @ atoms[:, 0]

    thread = threading.Thread(target=fw.influence, args=(objective, fw.Measure([0.0], [1])))
    thread.start()
    assert is_inside.wait(60)
    return thread, may_go_on


before = threadpoolctl.threadpool_info()
for thread, may_go_on in [paused_call(), paused_call()]:
    may_go_on.set()
    thread.join()
assert threadpoolctl.threadpool_info() == before
