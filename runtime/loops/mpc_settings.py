"""The keys of an ``mpc`` loop."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from drivers.durations import format_duration
from drivers.problems import Problem
from drivers.settings import Duration, NotNegative, Number, Period, Positive, Settings, readable
from runtime.loops.controller import Controller
from runtime.loops.pair import Model, Pair, model_problems
from runtime.loops.settings import Input, LoopSettings, Output

# Past these, one scan needs gigabytes or minutes.
_MOST_SCANS = {"model": 10_000, "prediction": 2000, "control": 1000}
_MOST_MOVES = 1000  # inputs x control horizon
_MOST_SAMPLES = 5000  # outputs x prediction horizon


class MpcInput(Input):
    adjustable = (*Input.adjustable, "move_weight")

    move_weight: NotNegative = Field(description="the cost of a move of one unit, such as 10")


class MpcOutput(Output):
    adjustable = (*Output.adjustable, "weight", "limit_weight", "tolerance", "filter")

    weight: NotNegative = 1.0
    limit_weight: Positive | None = None
    tolerance: Positive = Field(description="the prediction error that still counts as accurate")
    filter: Duration = 0.0


class Horizon(Settings):
    model: Period = Field(description="the time in which every response settles")
    prediction: Period = Field(description="how far ahead errors are costed")
    control: Period = Field(description="how far ahead moves are planned")


class MpcSettings(LoopSettings):
    adjustable = (*LoopSettings.adjustable, "accuracy_window", "fallback_after")

    mv: Mapping[str, MpcInput] = Field(description="a table for each input that the loop moves")
    cv: Mapping[str, MpcOutput] = Field(description="a table for each output that the loop controls")
    horizon: Horizon = Field(description='one such as { model = "60min", prediction = "30min", control = "10min" }')
    model: Model = Field(description="a table for each output, with its response to each input")
    adaptation: Literal["none", "mwac", "mwac-printed"] = "none"
    forgetting: Annotated[Number, Field(gt=0, le=1)] | None = None
    accuracy_window: Period | None = None
    fallback_after: Period | None = None

    def controller(self) -> Controller:
        from runtime.loops.mpc import Mpc  # the solvers take a second to import, and `check` needs none

        return Mpc(self)

    @property
    def blind_time(self) -> float:
        return self.blind_for or self.horizon.model

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from self._horizon_problems()
        with readable:
            yield from model_problems(self.model, self)
            for output, pairs in self.model.items():
                for source, pair in pairs.items():
                    with readable:
                        yield from (p.under("model", output, source) for p in self._pair_problems(source, pair))
            yield from self._coverage_problems()

    def _horizon_problems(self) -> Iterator[Problem]:
        for shorter, longer in (("control", "prediction"), ("prediction", "model")):
            with readable:
                if getattr(self.horizon, shorter) > getattr(self.horizon, longer):
                    yield Problem(("horizon", shorter), f"it is longer than the {longer} horizon: shorten it")
        for name, most in _MOST_SCANS.items():
            with readable:
                if name == "control":
                    most = min(most, _MOST_MOVES // max(len(self.mv), 1))
                elif name == "prediction":
                    most = min(most, _MOST_SAMPLES // max(len(self.cv), 1))
                if (scans := self.scans(getattr(self.horizon, name))) > most:
                    message = f"it is {scans} scans, and the most for this loop is {most}: shorten it, or scan slower"
                    yield Problem(("horizon", name), message)

    def _pair_problems(self, source: str, pair: Pair) -> Iterator[Problem]:
        name = "prediction" if source in self.mv else "model"
        horizon = self.scans(getattr(self.horizon, name)) * self.scan
        delay = pair.dead_time(self.scan)
        for key, longest in (("delay", delay), ("delay_range", (pair.delay_range or (0, 0))[1])):
            if longest >= horizon:
                yield Problem(
                    (key,),
                    f"a delay of {format_duration(longest)} is not inside the {name} horizon of "
                    f"{format_duration(horizon)}, so the loop would never see the effect: lengthen horizon.{name}",
                )
                return
        if not any(pair.problems()):
            reached = float(pair.shape(self.scan)(np.array([self.horizon.model - delay]))[0])
            if abs(reached - 1) > 0.1:
                message = f"the response is at {reached:.0%} of its gain when the model ends: lengthen horizon.model"
                yield Problem((), message, warning=True)

    def _coverage_problems(self) -> Iterator[Problem]:
        for output in self.cv:
            if not any(source in self.mv for source in self.model.get(output, ())):
                message = "no input moves this output, so it cannot be controlled: add a pair for it"
                yield Problem(("model", output), message, warning=True)
        pairs = [(source, pair) for row in self.model.values() for source, pair in row.items()]
        if not pairs:
            yield Problem(("model",), "it is empty: add a table for each output, with its response to each input")
        for group, name, _ in self.variables():
            if group != "cv" and pairs and name not in dict(pairs):
                yield Problem(
                    (group, name), "it is in no pair of the model, so it has no effect: add one", warning=True
                )
        if self.adaptation != "none" and not any(pair.gain_range or pair.delay_range for _, pair in pairs):
            message = "no pair has a gain_range or delay_range, so nothing will be learned: add some"
            yield Problem(("adaptation",), message, warning=True)
