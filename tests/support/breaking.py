"""Scans that stop part way."""

import pytest

from huffghost.acquisition import open_scan, run_experiment


def at_event(count, action):
    seen = []

    def callback(name, document):
        seen.append(name)
        if name == "event" and seen.count("event") == count:
            action()

    return callback


def fail():
    raise RuntimeError("the plot broke")


def broken(file, out, **options):
    with pytest.raises(RuntimeError, match="huffghost resume"):
        run_experiment(file, out, callbacks=[at_event(3, fail)], **options)
    return open_scan(out)
