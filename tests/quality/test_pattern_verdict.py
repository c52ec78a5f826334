import numpy as np
import pytest
from cases import normal

import prcli
from prcli.quality.alignment import error_of
from prcli.simulate.particles import beamstop, particle

SHAPE = (64, 75)


def counted(field, photons, rng):
    field = field * np.sqrt(photons) / np.linalg.norm(field)
    return field, rng.poisson(abs(np.fft.fftn(field, norm="ortho")) ** 2).astype(float)


def solved(field, intensities=None, **options):
    if intensities is None:
        intensities = abs(np.fft.fftn(field, norm="ortho")) ** 2
    operator = prcli.SinglePattern(field.shape)
    result = prcli.reconstruct(intensities, operator, **{"threads": 1} | options)
    return result, error_of(result.field, field, operator.ambiguities)


@pytest.mark.parametrize("real", [True, False])
def test_a_cluster_comes_back_from_behind_a_beamstop_with_hot_pixels(real, rng):
    # The object is fixed, since some clusters have faint edges that leave them uncertain.
    field, counts = counted(particle("cluster", SHAPE, np.random.default_rng(2), real), 1e7, rng)
    counts[beamstop(SHAPE, 2)] = np.nan
    counts[20, 31] = counts[40, 9] = 1e6
    result, error = solved(field, counts)
    assert result.verdict == "recovered"
    assert error < min(0.05, 2 * result.estimated_error)
    assert result.facts["hot_pixels"] == 2
    assert not result.field[~result.arrays["support"]].any()
    centre = np.average(np.indices(SHAPE).reshape(2, -1), 1, result.arrays["support"].ravel())
    np.testing.assert_allclose(centre, (32, 37), atol=1.5)


@pytest.mark.parametrize("shape", [(40, 45), (16, 18, 21)])
def test_a_given_support_gives_an_exact_field_in_its_place(shape, rng):
    support = np.zeros(shape, bool)
    support[tuple(slice(2, 2 + n // 3) for n in shape)] = True
    support[(slice(2, 5),) * len(shape)] = False  # so that the twin does not fit in it
    field = normal(rng, *shape) * support
    result, _ = solved(field, support=support)
    assert result.verdict == "recovered"
    assert error_of(result.field, field) < 1e-4


def test_one_dimension_is_never_recovered(rng):
    support = np.arange(64) < 8
    result, _ = solved(normal(rng, 64) * support, support=support)
    assert result.residual < 0.01
    assert (result.verdict, result.estimated_error) == ("uncertain", None)


@pytest.mark.parametrize("support", [None, np.indices((30, 33)).max(axis=0) < 28])
def test_a_pattern_that_is_not_oversampled_says_so(support, rng):
    field = normal(rng, 30, 33) * (1 if support is None else support)
    result, _ = solved(field, support=support)
    assert result.verdict != "recovered"
    assert any("not oversampled" in warning for warning in result.warnings)


def test_an_object_without_an_edge_is_uncertain():
    """A curved Gaussian has exactly the pattern of a narrower flat one, on which starts agree."""
    squares = np.sum((np.indices(SHAPE) - 32) ** 2, axis=0)
    result, error = solved(np.exp(-squares * (1 + 0.7j) / 30))
    assert error > 0.1
    assert result.verdict == "uncertain"


def test_a_named_method_that_stops_short_fails(rng, monkeypatch):
    monkeypatch.setattr("prcli.quality.pattern_verdict._CHECKING_WORK", 3e7)  # two rounds
    result, error = solved(particle("cluster", SHAPE, rng), method="er:3")
    assert error > 0.3
    assert result.verdict == "failed"


@pytest.mark.parametrize("iterations", [1, 7, 150])
def test_the_plan_keeps_to_a_budget(iterations, rng):
    result, _ = solved(particle("rod", SHAPE, rng), iterations=iterations)
    assert 0 < result.iterations <= iterations
    assert result.field.any()


def test_starts_side_by_side_give_the_same_field(rng, monkeypatch):
    monkeypatch.setattr("prcli.plans.pattern.search._FEW_PIXELS", 0)
    field = particle("cluster", (40, 45), rng)
    one, two = (solved(field, threads=threads, iterations=600)[0] for threads in (1, 2))
    np.testing.assert_array_equal(one.field, two.field)
