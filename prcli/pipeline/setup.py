"""The settings of a run, and the files that they name, each read once for any number of inputs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.frames import Frames
from prcli.errors import InputError
from prcli.files.output.provenance import checksum
from prcli.files.output.result import is_result, read_result, read_summary
from prcli.files.reading import Loaded, read_array
from prcli.job import Inputs
from prcli.memory_plan import MemoryPlan
from prcli.models.base import Optics
from prcli.models.registry import chosen_model, find_model
from prcli.models.stored import stored_options
from prcli.operators.base import ForwardModel
from prcli.pipeline.reference import divided, require_usable, undivided
from prcli.result import Result
from prcli.settings import NAMED_STARTS, Settings
from prcli.watcher import Watcher


class Setup:
    """Holds the settings, and loads on first use the masks, support and other files they name.

    The Python API passes objects instead of files: its `operator`, and `arrays` for the support,
    the start and the truth. It may also pass the facts of an `earlier` result, whose calibration is
    to be reused, and the `reference` to divide by.
    """

    def __init__(
        self,
        settings: Settings,
        operator: ForwardModel | None = None,
        arrays: Mapping[str, Array] = {},
        earlier: Mapping[str, Any] = {},
        reference: Result | None = None,
    ) -> None:
        self.settings, self._operator, self._arrays = settings, operator, arrays
        self._earlier, self._reference = earlier, reference
        self.built: dict[object, ForwardModel] = {}  # inputs that are alike share one
        self.prepared: dict[object, Any] = {}  # and share its FFT plans and factorisations

    def for_inputs(self, inputs: Sequence[str]) -> "Setup":
        """Return the set-up for these files, with their stored model if no option names one."""
        stored = stored_options(inputs, self.settings.model)
        return Setup(Settings.from_options(self.settings.options() | stored)) if stored else self

    @functools.cached_property
    def optics(self) -> Optics:
        """The model's loaded files, such as its masks, from which the operator is built."""
        model = self.settings.model
        if (operator := self._operator) is not None:
            expected = find_model(operator.model).expects(operator)
            return Optics(lambda _: expected, lambda *_: operator)
        model.require_masks()
        return chosen_model(model).load(self.settings)

    @functools.cached_property
    def fields(self) -> dict[str, Loaded]:
        """The given support, equal phases, start, truth and reference, loaded and checked."""
        solver, limit = self.settings.solver, self.settings.detector.max_memory
        start = None if solver.init in NAMED_STARTS else solver.init
        known = {"support": self.settings.model.support}
        known["equal phases"] = self.settings.model.equal_phases
        specs = known | {"start": start, "truth": solver.truth}
        fields = {role: Loaded(values, f"The {role}", ()) for role, values in self._arrays.items()}
        for role, spec in specs.items():
            if spec and role == "start" and (stored := _undivided_in(spec)):
                fields[role] = stored
            elif spec:
                fields[role] = read_array(spec, role if role in known else "field", limit)
        if loaded := fields.get("support"):
            inside = np.nan_to_num(loaded.values) != 0
            fields["support"] = replace(loaded, values=inside.any(0) if loaded.colour else inside)
        for role, loaded in fields.items():
            if not np.isfinite(loaded.values).all() or not loaded.values.any():
                raise InputError(f"{loaded.name} is all zero or not finite, so it gives no {role}.")
        if solver.only_judging and "start" not in fields:
            raise InputError("--method none judges the field that --init gives. Give --init FILE.")
        if self.reference:  # so that the model checks its shape before any work is done
            fields["reference"] = Loaded(undivided(self.reference), "The reference", ())
        return fields

    @functools.cached_property
    def reference(self) -> Result | None:
        """The result that --reference names, checked to be usable with this model; or None."""
        path = self.settings.solver.reference
        reference = self._reference or (read_result(Path(path)) if path else None)
        if reference:
            name = path or "The reference"
            require_usable(reference, name)
            given = self._operator
            model = find_model(given.model) if given else chosen_model(self.settings.model)
            if find_model(reference.facts["model"]) is not model:
                raise InputError(
                    f"{name} is the result of another model ({reference.facts['model']})."
                    " Give one of this set-up without the sample."
                )
        return reference

    def finished(self, result: Result) -> Result:
        """Divide a result by the reference, if there is one."""
        return divided(result, self.reference) if self.reference else result

    @functools.cached_property
    def earlier(self) -> Mapping[str, Any]:
        """The facts of the result that --calibration names."""
        path = self.settings.solver.calibration
        return self._earlier or (read_summary(Path(path)) if path else {})

    def inputs(self, frames: Frames, watcher: Watcher | None = None) -> Inputs:
        """Bundle the cleaned frames with all else that a model needs to make its jobs."""
        notes, watcher = self.optics.notes, watcher or Watcher()
        memory = MemoryPlan(self.settings.detector.max_memory, watcher.note)
        return Inputs(
            self.settings, frames, self.fields, self.earlier, notes, self.prepared, memory, watcher
        )

    @property
    def files(self) -> tuple[Path, ...]:
        """The paths of all files that the settings name, other than the intensities."""
        fields = (file for each in self.fields.values() for file in each.files)
        results = self.settings.solver.calibration, self.settings.solver.reference
        return (*self.optics.files, *fields, *(Path(each) for each in results if each))

    @functools.cached_property
    def checksums(self) -> dict[str, str]:
        """The checksum of each of those files, by its path."""
        return {str(path): checksum(path) for path in self.files}


def _undivided_in(spec: str) -> Loaded | None:
    """If `spec` names a result that was divided by a reference, return its undivided field.

    That field is the one that fits the data, so it is the one to start from.
    """
    if not is_result(Path(spec)) or "undivided" not in (arrays := read_result(Path(spec)).arrays):
        return None
    return Loaded(arrays["undivided"], spec, (Path(spec),))
