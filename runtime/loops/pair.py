"""How one output answers one input, as the site file says it."""

import json
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from drivers.durations import format_duration
from drivers.problems import Problem, suggest
from drivers.settings import Duration, DurationRange, Number, Period, Positive, Range, Settings, readable
from runtime.control.responses import Shape, lag_shape, sampled_shape
from runtime.loops.settings import LoopSettings


class Pair(Settings):
    gain: Number | None = None
    tau: Duration | None = None
    tau2: Duration = 0.0
    damping: Positive | None = None
    lead: Duration = 0.0
    inverse: bool = False  # the lead's zero is in the right half plane
    coefficients: Annotated[list[Number], Field(min_length=1, max_length=10_000)] | None = None
    sample: Period | None = None
    delay: Duration = 0.0
    gain_range: Range | None = None
    delay_range: DurationRange | None = None

    def problems(self) -> Iterator[Problem]:
        with readable:
            yield from self._form_problems()
        with readable:
            if self.gain_range and (self.gain is not None or self.coefficients):
                low, high = self.gain_range
                if not low <= self.final_gain <= high:
                    yield Problem(("gain_range",), f"the gain, {self.final_gain:g}, is outside it: widen the range")
                elif low < 0 < high or self.final_gain == 0:
                    yield Problem(
                        ("gain_range",), "the gain could be learned with the wrong sign: keep to one side of 0"
                    )

    def _form_problems(self) -> Iterator[Problem]:
        if self.coefficients is not None:
            for name in sorted(self.model_fields_set & {"gain", "tau", "tau2", "damping", "lead", "inverse"}):
                yield Problem((name,), "the coefficients already give the whole response: leave out one or the other")
            if self.coefficients[-1] == 0:
                yield Problem(("coefficients",), "the last one is the gain, and is 0: give a step response")
            return
        for name in ("gain", "tau"):
            if getattr(self, name) is None:
                yield Problem((name,), "this key is missing: add it, or give the step response as coefficients")
        if self.sample is not None:
            yield Problem(("sample",), "it is the time between coefficients, and there are none: leave it out")
        if self.damping is not None and self.tau2:
            yield Problem(("damping",), "tau2 and damping are two ways to give a second order: keep one")
        if self.lead and self.tau == 0 and not self.tau2:
            yield Problem(("lead",), "a lead with no lag has an infinite response: give a tau")

    @property
    def final_gain(self) -> float:
        return self.coefficients[-1] if self.coefficients else self.gain or 0.0

    @property
    def signed_lead(self) -> float:
        return -self.lead if self.inverse else self.lead

    def dead_time(self, scan: float) -> float:
        """The delay, with that of any coefficients of 0 at the start."""
        return self.delay + self._leading_zeros * (self.sample or scan)

    def shape(self, scan: float) -> Shape:
        if self.coefficients:
            return sampled_shape(self.coefficients[self._leading_zeros :], self.sample or scan)
        return lag_shape(self.tau or 0.0, self.tau2, self.signed_lead, self.damping)

    def structure(self, *context: object) -> str:
        """What a learned model depends on. Stored models carry this text, so its form must not change."""
        shape: object = self.coefficients or [self.tau, self.tau2, self.damping, self.signed_lead]
        return json.dumps([*context, shape, self.sample, self.gain, self.delay, self.gain_range, self.delay_range])

    @property
    def _leading_zeros(self) -> int:
        return next((place for place, value in enumerate(self.coefficients or ()) if value), 0)


Model = Mapping[str, Mapping[str, Pair]]


def model_problems(model: Model, loop: LoopSettings) -> Iterator[Problem]:
    """Mistakes in how a model's pairs fit their loop."""
    for output, pairs in model.items():
        with readable:
            if output not in loop.cv:
                yield Problem(("model", output), f"the loop has no such output; {suggest(output, loop.cv)}")
        for source, pair in pairs.items():
            key = ("model", output, source)
            with readable:
                if source not in loop.mv and source not in loop.dv:
                    choices = suggest(source, [*loop.mv, *loop.dv])
                    yield Problem(key, f"the loop has no such input or disturbance; {choices}")
            with readable:
                delay = pair.dead_time(loop.scan)
                if pair.delay_range and not pair.delay_range[0] <= delay <= pair.delay_range[1]:
                    yield Problem(
                        (*key, "delay_range"), f"the delay, {format_duration(delay)}, is outside it: widen it"
                    )
