"""Which guess the search for the probe and the axes takes, when its fits get scripted scores."""

import numpy as np
import pytest

from prcli import Scan
from prcli.operators.scan import AXES
from prcli.scan.plan.search.trials import Guess, ProbeSearch, ProbeTrial
from prcli.scan.problem.problem import ScanProblem
from prcli.solvers.driver import Driver

PROBE = np.fft.fftshift(np.fft.ifft2(np.hypot(*np.meshgrid(*[np.fft.fftfreq(16)] * 2)) < 0.24))


@pytest.fixture
def chosen(rng, monkeypatch):
    """Return the search's choice, given a function that scores a guess."""
    scan = Scan(rng.uniform(0, 12, (20, 2)), PROBE * 100)
    frames = scan.intensities(np.exp(0.3j * rng.normal(size=scan.field_shape)))
    problem = ScanProblem.of(frames, None, np.complex64, 1, False)

    def search(score, probe=None):
        def fit(_, guess, start, passes):
            return ProbeTrial(guess, start, score(guess))

        monkeypatch.setattr(ProbeSearch, "_fit", fit)
        monkeypatch.setattr(ProbeSearch, "_from_shadows", [Guess(AXES[0], 0.0)])
        monkeypatch.setattr(ProbeSearch, "_from_curl", [Guess(AXES[0].turned(12), 0.0)])
        return ProbeSearch(Driver(), problem, scan, probe, refined=True).best().guess

    return search


@pytest.mark.parametrize(("turned", "is_taken"), [(0.45, False), (0.3, True)])
def test_a_rotation_is_taken_only_if_it_is_clearly_better(chosen, turned, is_taken):
    """With a probe in focus, errors of the positions can favour a rotation that tears the scan."""
    guess = chosen(lambda guess: turned if guess.axes.degrees else 0.5)
    assert bool(guess.axes.degrees) == is_taken


@pytest.mark.parametrize(("other", "is_kept"), [(0.72, True), (0.4, False)])
def test_a_given_probe_is_kept_unless_another_is_clearly_better(chosen, other, is_kept):
    guess = chosen(lambda guess: 0.8 if guess.defocus is None else other, PROBE[None])
    assert (guess.defocus is None) == is_kept


@pytest.mark.parametrize(("mirrored", "axes"), [(0.497, AXES[0]), (0.45, AXES[1])])
def test_the_stated_axes_win_a_tie(chosen, mirrored, axes):
    assert chosen(lambda guess: mirrored if guess.axes == AXES[1] else 0.5).axes == axes


def test_the_first_guess_stands_if_no_fit_predicts_anything(chosen):
    assert chosen(lambda guess: 1.3 if guess.axes == AXES[1] else 1.6) == Guess(AXES[0], 0.0)


def test_a_far_defocus_is_found_where_nothing_points_to_it(chosen):
    guess = chosen(lambda guess: 0.3 if guess.axes == AXES[2] and guess.defocus < -10 else 0.9)
    assert guess.axes == AXES[2] and guess.defocus < -10
