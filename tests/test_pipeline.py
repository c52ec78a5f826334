"""The pipeline runs a model that it has never heard of."""

import sys
import types

import numpy as np
import pytest

import prcli
from prcli.detector.layout import Expected
from prcli.job import NoiseLevel, Presented, Work
from prcli.models.base import Model
from prcli.models.registry import MODELS, Entry
from prcli.operators.base import ForwardModel
from prcli.quality.checks import Judgement
from prcli.result import RECOVERED


class Direct(ForwardModel):
    """The detector sees a field that is known to have no phase."""

    __module__ = "prcli.direct"
    model, field_shape, data_shape, frames = "direct", (5, 6), (2, 5, 6), 2

    def forward(self, field):
        return np.stack([field, field])

    def adjoint(self, waves):
        return waves.sum(axis=0)


class DirectJob:
    def __init__(self, inputs, operator):
        self.settings, self.frames, self.operator = inputs.settings, inputs.frames, operator

    def steps(self, driver, start):
        yield np.sqrt(self.frames.intensities.mean(axis=0))

    def judge(self, driver, state):
        return Judgement(RECOVERED, "It is the root.")

    def present(self, state, judgement):
        numbers = "residual corrected_residual energy threads measurements unknowns"
        return Presented(
            field=state,
            judgement=judgement,
            operator=self.operator,
            **dict.fromkeys([*numbers.split(), "unlit_pixels", "hot_pixels"], 1),
            **dict.fromkeys(["origin", "pixel_size"]),
            stop="tolerance",
            double=False,
            ambiguities=(),
            orientation="none",
            noise=NoiseLevel(),
            terms={},
            scored=state,
            guesses=["it has no phase"],
        )


def test_a_new_model_needs_only_a_line_in_the_registry(monkeypatch, rng):
    def jobs(inputs, operator):
        return Work([DirectJob(inputs, operator)])

    model = Model(None, None, jobs, lambda _: Expected(far_field=False), None)
    monkeypatch.setitem(sys.modules, "direct_model", types.SimpleNamespace(MODEL=model))
    monkeypatch.setitem(MODELS, "direct", Entry("direct_model", "direct"))
    field = 1 + rng.random((5, 6))
    result = prcli.reconstruct(Direct().intensities(field), Direct())
    assert result.field == pytest.approx(field, rel=1e-5)
    assert (result.reason, result.facts["model"]) == (
        "It is the root, if it has no phase.",
        "direct",
    )
