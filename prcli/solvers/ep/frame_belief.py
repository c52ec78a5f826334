"""The posterior of expectation propagation for masks and filters, where it is diagonal."""

from collections.abc import Callable

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.engine import Sums
from prcli.kernels.messages import Update, absorb_and_send, absorb_message, mean_ratio, send_cavity
from prcli.kernels.threads import share
from prcli.operators.frames import FrameOperator
from prcli.solvers.ep.belief import Belief

_VARIANCE_SAMPLES = 32768  # pixels from which the mean variances of a larger field are estimated


class FrameBelief(Belief):
    """A diagonal Gaussian posterior, with a mean and a precision for each pixel or frequency.

    Messages are stored on the object's side of the FFT. An update is deferred until the next frame
    is visited, so that both share one sweep over memory. The mean variances that the visit needs
    beforehand are therefore computed separately, on a sample of the pixels.
    """

    carried = ("gammas", "prior_gamma", "mean", "precision", "messages")

    def __init__(self, operator: FrameOperator, real: bool) -> None:
        """Allocate the messages and the posterior, and draw a sample of pixels for variances."""
        self._operator, self.real = operator, real
        self.share = 0.5 if real and not operator.is_real else 1.0
        self.gammas = np.zeros(operator.frames)
        self.messages = np.empty_like(operator.factors)
        self.precision = np.empty_like(operator.weights)
        self._pending: Update | None = None

        lit = np.flatnonzero(operator.weights)
        self._lit = len(lit)
        if len(lit) > _VARIANCE_SAMPLES:
            lit = np.sort(lit[np.random.default_rng(0).integers(len(lit), size=_VARIANCE_SAMPLES)])
        self._sample = np.ascontiguousarray(squared(operator.factors[:, lit]))
        self._sample_precision: Array = np.empty_like(self._sample[0])

    def reset(self, field: Array, gamma: float, prior_gamma: float) -> None:
        """Start each frame's message at this field's wave, and form the posterior from them.

        The posterior mean may take over the field's memory.
        """
        operator = self._operator
        unknown = operator.to_unknown(field, operator.spares[0])
        self.gammas[:], self.prior_gamma = gamma, prior_gamma

        def fill(frame: int, thread: int) -> None:
            """Set one frame's message to its factor times the starting field."""
            np.multiply(operator.factors[frame], unknown, out=self.messages[frame])

        share(fill, operator.frames, operator.threads)  # threads share the page faults
        from_frames = gamma * operator.weights
        np.add(from_frames, prior_gamma, out=self.precision)
        from_frames /= self.precision
        # If the unknown is the field itself, sharing its memory saves a copy in every pass.
        self.mean = unknown if np.may_share_memory(unknown, field) else unknown.copy()
        self.mean *= from_frames

    def _sampled_precision(self) -> Array:
        """Return the posterior precision at the sampled pixels, from the messages' precisions."""
        gammas = self.gammas.astype(self._sample.dtype)
        np.einsum("l,ls->s", gammas, self._sample, out=self._sample_precision)
        self._sample_precision += self.prior_gamma
        return self._sample_precision

    def wave_variance(self, frame: int) -> float:
        """Return the mean posterior variance of a frame's wave, from the sampled pixels."""
        ratio = mean_ratio(self._sample[frame], self._sampled_precision())
        return self.share * ratio * self._lit / self.mean.size

    def field_variance(self) -> float:
        """Return the field's mean posterior variance. At unmeasured pixels it is the prior's."""
        lit = 1.0 if self._operator.confined else self._lit / self._operator.field_size
        variance = float(np.mean(1 / self._sampled_precision()))
        return self.share * (lit * variance + (1 - lit) / self.prior_gamma)

    def visit(self, frame: int, reach: float, respond: Callable[[Array, slice], Sums]) -> Sums:
        """Apply the pending update, propagate a frame's cavity mean, and call `respond` on it."""
        engine, update = self._operator.engine, self._pending
        factor, message = self._operator.factors[frame], self.messages[frame]

        def send(wave: Array, part: slice) -> None:
            """Absorb any update of the previous frame, and send this frame's cavity mean."""
            own, mean = (factor[part], message[part], reach, engine.scale), self.mean[part]
            if update:
                absorb_and_send(wave, update.part(part), mean, self.precision[part], *own)
            else:
                send_cavity(wave, mean, *own)

        engine.at_object(send, receive=update is not None, send=True)
        self._pending = None
        return self._operator.at_detector(frame, respond)

    def revise(self, frame: int, keep: float, weight: float, gamma: float) -> None:
        """Record a frame's new message, to be applied during the next sweep over memory."""
        factor, message = self._operator.factors[frame], self.messages[frame]
        weight *= self._operator.engine.scale
        old_gamma, imaginary = float(self.gammas[frame]), float(not self.real)
        self.gammas[frame] = gamma
        terms = (keep, weight, old_gamma, gamma, float(self.prior_gamma), imaginary)
        self._pending = Update(factor, message, np.array(terms, self.precision.dtype))

    def store_mean(self, field: Array) -> None:
        """Apply any pending update, and write the posterior mean of the field into `field`."""
        if update := self._pending:

            def absorb(wave: Array, part: slice) -> None:
                """Absorb one tile of the update."""
                absorb_message(wave, update.part(part), self.mean[part], self.precision[part])

            self._operator.engine.at_object(absorb, receive=True, send=False)
            self._pending = None
        self._operator.to_field(self.mean, field)

    def revise_prior(self, old: Array, new: Array, gamma: float) -> None:
        """Replace the prior's message, and update the posterior mean and precision to match."""
        operator = self._operator
        change = operator.to_unknown(gamma * new - self.prior_gamma * old, operator.spares[0])
        change -= (gamma - self.prior_gamma) * self.mean
        np.maximum(self.precision + (gamma - self.prior_gamma), gamma, out=self.precision)
        self.mean += change / self.precision
        self.prior_gamma = gamma
