"""Status can be asked for at any moment, and so between a scan's reading and the end of its solver's search."""

import random

import pytest

from runtime.scan.supervisor import Missed
from tests.support.bench import Bench
from tests.support.sites import document

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}
FAULTS = ("y.PV.FAULT", "d.PV.FAULT", "u.SP.FAULT", "u.LOCAL")


def told(status):
    variables = [own for group in ("mv", "cv", "dv") for own in status[group].values()]
    return status["mode"], status["reasons"], status["alarms"], [(own["value"], own["quality"]) for own in variables]


@pytest.mark.parametrize("seed", range(3))
def test_while_the_solver_runs_the_mode_has_its_own_scan_s_reasons_and_readings(monkeypatch, seed):
    bench, chance = Bench(document({"y": {"u": LAG, "d": LAG}}, dv=["d"])), random.Random(seed)
    meanwhile, finish = [], bench.runner.supervisor.finish
    monkeypatch.setattr(
        bench.runner.supervisor, "finish", lambda result: meanwhile.append(bench.status) or finish(result)
    )
    for fault in chance.choices(FAULTS, k=12):
        bench.engage().run(chance.randrange(1, 9))
        before = told(bench.status)
        bench.operate(fault, 1)
        bench.run()
        assert told(meanwhile[-1]) == told(bench.status)
        assert told(bench.status)[1] != before[1]
        bench.operate(fault, 0)
        bench.run(20)


def test_a_solver_s_fault_is_not_cleared_and_raised_again_by_each_scan(monkeypatch):
    bench = Bench(document())
    monkeypatch.setattr(bench.runner.host, "step", lambda _: Missed("it is stuck"))
    bench.run(5)
    assert (len(bench.told("alarm")), bench.told("cleared")) == (1, [])
