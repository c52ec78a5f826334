"""The rules that prepare a single pattern, vary its starts and refine its field."""

import numpy as np
import pytest
from cases import normal

from prcli import SinglePattern, reconstruct
from prcli.arrays import distance
from prcli.fourier import registered
from prcli.plans.pattern.polish import refined, tightened
from prcli.plans.pattern.rules import later_round
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.projections.shrinkwrap import Shrinkwrap, ShrinkwrapOptions
from prcli.solvers.projections.starts import curved, flat, speckled

RADII = np.hypot(*(np.indices((64, 64)) - 32))


def pattern_of(field):
    intensities = abs(np.fft.fftn(field, norm="ortho")) ** 2
    return Pattern(Problem.of(SinglePattern(field.shape).prepared(complex, 1), intensities[None]))


def test_later_rounds_never_repeat_a_support_and_each_has_a_tight_one(rng):
    rounds = [later_round(number, rng) for number in range(1, 6)]
    widths = [rule.width for rules in rounds for rule in rules if rule.width]
    assert len(set(widths)) == len(widths)
    for rules in rounds:
        assert {rule.fill for rule in rules} == {flat, speckled, curved}
        assert sum(rule.width < 0.5 for rule in rules if rule.width) == 1


def test_an_autocorrelation_that_fills_most_of_the_array_is_not_taken_for_background():
    assert pattern_of(RADII < 15).first_support[RADII < 26].all()


def test_the_faint_ringing_of_a_clean_autocorrelation_is_left_out():
    assert not pattern_of(RADII < 6).first_support[RADII > 20].any()


def test_the_brightest_pixels_are_never_held_out(rng):
    pattern = pattern_of(RADII < 8)
    held = np.any([pattern.held_out(rng) for _ in range(40)], axis=0)
    assert held.mean() > 0.5
    assert not held[np.fft.ifftshift(RADII) < 4].any()


def test_a_comb_of_peaks_is_not_taken_for_hot_pixels():
    crystal = np.zeros((64, 64))
    crystal[::8, ::8] = 1
    assert not pattern_of(crystal).spikes(None).any()


def test_speckles_that_are_wider_than_the_blur_look_oversampled(rng):
    counts = rng.poisson(np.full((1, 64, 64), 100)).astype(float)
    assert Pattern(
        Problem.of(SinglePattern((64, 64)).prepared(complex, 1), counts)
    ).looks_oversampled


def test_a_strong_background_does_not_enter_the_support(rng):
    strength = np.where(RADII < 8, 1, rng.uniform(0.19, 0.21, RADII.shape))
    wrap = Shrinkwrap(ShrinkwrapOptions(shrinkwrap="threshold"), RADII < 20, None, False)
    wrap.redraw(strength, 20, 0.1)
    np.testing.assert_array_equal(wrap.support, RADII < 8)


def counted(field, photons, rng):
    intensities = abs(np.fft.fftn(field, norm="ortho")) ** 2
    return rng.poisson(intensities * photons / intensities.sum()).astype(float)


def test_tightening_removes_a_faint_rim_that_the_noise_allows(rng):
    field = (RADII < 9) * (1 + 0.3 * normal(rng, 64, 64))
    counts = counted(field, 1e7, rng)
    problem = Problem.of(SinglePattern((64, 64)).prepared(complex, 1), counts[None])
    truth = field * np.sqrt(1e7) / np.linalg.norm(field) / problem.field_unit
    squares = np.add.outer(np.fft.fftfreq(64) ** 2, np.fft.fftfreq(64) ** 2)
    defocused = np.fft.ifft2(np.fft.fft2(truth) * np.exp(2j * squares))
    loose = refined(Driver(), problem, defocused)
    tight = tightened(Driver(), problem, loose)
    before, after = (distance(registered(fit.field, truth), truth) for fit in (loose, tight))
    assert after < 0.7 * before


@pytest.mark.parametrize(("excess_noise", "least", "most"), [(0, 4, 4), (0.02, 8, 24)])
def test_one_round_is_enough_only_if_it_fits_to_the_noise(rng, excess_noise, least, most):
    field = (RADII < 6) | (np.roll(RADII, (7, 3), (0, 1)) < 4)
    counts = counted(field, 1e8, rng)
    counts = np.rint(counts * rng.normal(1, excess_noise, counts.shape))
    result = reconstruct(counts, SinglePattern((64, 64)), origin="corner", gain=1, threads=1)
    assert least <= result.facts["starts_tried"] <= most


def test_a_pattern_of_which_under_half_is_measured_still_gives_a_first_support(rng):
    intensities = abs(np.fft.fftn(RADII < 6, norm="ortho")) ** 2
    intensities[rng.random((64, 64)) < 0.7] = np.nan
    problem = Problem.of(SinglePattern((64, 64)).prepared(complex, 1), intensities[None])
    support = Pattern(problem).first_support
    assert support[32, 32] and support.mean() < 0.9


def test_a_poor_fit_does_not_lose_the_faint_parts_of_its_support():
    strength = np.select([RADII < 5, RADII < 9], [1, 0.09], 0.001)
    options = ShrinkwrapOptions(shrinkwrap="background", halo=0.6)
    wrap = Shrinkwrap(options, RADII < 20, None, False)
    wrap.redraw(strength, 20, residual=0.3)
    np.testing.assert_array_equal(wrap.support, RADII < 9)
