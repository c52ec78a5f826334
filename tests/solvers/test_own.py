"""The user's own method, the callback, and judging a field that is only given."""

import numpy as np
import pytest
from cases import coded, error, normal, save, stored_field

import prcli as package
from prcli.simulate import scan as simulated


def alternating(operator, amplitudes, field):
    while True:
        waves = operator.forward(field)
        fitted = np.where(np.isnan(amplitudes), waves, amplitudes * np.exp(1j * np.angle(waves)))
        field = operator.least_squares(fitted)
        yield field


def small_scan(rng):
    truth = simulated.on_a_film(np.exp(0.5j * rng.random((60, 64))), rng)
    probe = 30 * simulated.aberrated_probe("defocused", (24, 27), rng)
    positions = simulated.covering(truth.shape, (24, 27), 3.5, 0)
    return package.Scan(positions, probe, field_shape=truth.shape), truth


def test_a_method_sees_the_users_operator_shapes_and_units(rng):
    masks, field, intensities = coded(rng, 8, (15, 18))
    operator, intensities = package.CodedDiffraction(1e3 * masks), 1e10 * intensities
    intensities[2, 3, 4], seen = np.nan, []

    def method(*given):
        seen.extend(given)
        return alternating(*given)

    result = package.reconstruct(intensities, operator, method, init=90 * field + 30)
    assert seen[0] is operator and np.allclose(seen[2], 90 * field + 30)
    assert np.allclose(seen[1] ** 2, intensities, equal_nan=True, rtol=1e-5)
    assert (result.verdict, result.facts["stop"]) == ("recovered", "tolerance")
    assert error(result.field, 100 * field) < 1e-4
    assert {result.method, *result.history["method"]} == {"method"}


def test_a_method_that_ends_early_is_logged_and_judged(rng):
    masks, field, intensities = coded(rng, 6, (15, 18))

    def wrong(operator, amplitudes, start):
        yield from (start, normal(rng, *field.shape))

    result = package.reconstruct(intensities, package.CodedDiffraction(masks), wrong)
    assert (result.verdict, result.iterations) == ("failed", 2)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda operator, amplitudes, field: field, "must be a generator"),
        (lambda operator, amplitudes, field: iter(()), "ended before it yielded"),
        (lambda operator, amplitudes, field: iter([amplitudes]), "yielded 4x7x8"),
    ],
)
def test_a_function_that_is_no_method_is_refused(rng, method, cause):
    masks, _, intensities = coded(rng, 4, (7, 8))
    with pytest.raises(package.InputError, match=cause):
        package.reconstruct(intensities, package.CodedDiffraction(masks), method)


def test_a_method_on_a_scan_takes_the_steps_of_altmin(rng):
    scan, truth = small_scan(rng)
    own, named = (
        package.reconstruct(scan.intensities(truth), scan, method, init=truth + 0.2, iterations=4)
        for method in (alternating, "altmin")
    )
    lit = named.arrays["lit"]
    assert own.iterations == 4 and np.allclose(own.field[lit], named.field[lit], atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "altmin", alternating])
def test_the_callback_sees_each_pass_in_the_users_units(rng, method):
    masks, field, intensities = coded(rng, 8, (15, 18))
    calls, centred = [], np.fft.fftshift(1e6 * intensities, (1, 2))
    result = package.reconstruct(
        centred, package.CodedDiffraction(masks), method, callback=lambda *each: calls.append(each)
    )
    numbers, fields, residuals = zip(*calls, strict=True)
    assert list(numbers) == result.history["iteration"].tolist()
    assert residuals[0] == result.history["residual"][0]
    assert error(fields[-1], 1e3 * field) < 1e-4 < error(fields[0], 1e3 * field)


@pytest.mark.parametrize("photons", [None, 1000])
def test_none_judges_a_field_behind_masks_and_leaves_it_alone(prcli, rng, photons):
    masks, field, intensities = coded(rng, 6, photons=photons)
    given = "--method", "none", "--masks", save("masks.h5", masks), save("data.h5", intensities)
    rough = field * (1 + 0.3 * normal(rng, *field.shape))
    for name, start in {
        "true": field,
        "rough": rough,
        "turned": field.conj(),
        "2": 2 * field,
    }.items():
        done = prcli(
            "reconstruct", *given, "--init", save("x.h5", start), "-o", f"{name}.h5", "--json"
        )
        assert done.json["verdict"] == ("recovered" if name == "true" else "failed")
        assert "--iterations" not in done.json["reason"]
        assert error(stored_field(f"{name}.h5"), start) < 1e-6
    assert prcli("report", "true.h5").code == 0
    assert "Give --init" in prcli("reconstruct", *given).err


@pytest.mark.parametrize("noisy", [False, True])
def test_none_judges_a_scans_field(rng, noisy):
    scan, truth = small_scan(rng)
    frames = rng.poisson(scan.intensities(truth)) if noisy else scan.intensities(truth)
    rough = truth * (1 + 0.2 * normal(rng, *truth.shape))
    starts = [truth, 3 * truth, rough, truth.conj(), np.ones_like(truth)]
    verdicts = [package.reconstruct(frames, scan, "none", init=each).verdict for each in starts]
    assert verdicts == ["recovered"] * 2 + ["failed"] * 3
