"""The interface of the Gaussian posterior that expectation propagation keeps for the field."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from prcli.arrays import Array


class Belief(ABC):
    """A Gaussian approximation to the field's posterior, formed as a product of messages.

    There is one Gaussian message for each frame's wave, and one for the prior on the field. Each
    has a mean and a scalar precision: `gammas[frame]`, and `prior_gamma`. A subclass keeps the
    product up to date for its kind of operator, and the solver computes the new messages.
    """

    gammas: Array
    prior_gamma: float
    share: float  # variance times precision: 1, or a half where only the real part is free
    real: bool  # whether the belief keeps the field real by itself
    real_waves = False
    carried: tuple[str, ...]  # the attributes that a checkpoint needs

    def grouped(self, data: Array) -> Array:
        """Reshape the arranged data so that each row holds the measurements of one message."""
        return data

    @abstractmethod
    def reset(self, field: Array, gamma: float, prior_gamma: float) -> None:
        """Initialise the messages from a starting field.

        Each frame's has that field's wave as its mean, with precision `gamma`. The prior's has mean
        0.
        """

    @abstractmethod
    def wave_variance(self, frame: int) -> float:
        """Return the posterior variance of a frame's wave, averaged over its pixels."""

    @abstractmethod
    def visit(
        self, frame: int, reach: float, respond: Callable[[Array, slice], tuple[float, ...]]
    ) -> tuple[float, ...]:
        """Call `respond` on the mean of a frame's cavity distribution, and return its sums.

        That mean is believed + reach * (believed - message), where `believed` is the posterior mean
        of the wave. `respond` overwrites it with the shift that the measured amplitudes cause.
        """

    @abstractmethod
    def revise(self, frame: int, keep: float, weight: float, gamma: float) -> None:
        """Update the message of the frame just visited, and give it the precision `gamma`.

        Its mean becomes believed + keep * (old - believed) + weight * shift.
        """

    @abstractmethod
    def store_mean(self, field: Array) -> None:
        """Complete any pending update, and write the posterior mean of the field into `field`."""

    @abstractmethod
    def field_variance(self) -> float:
        """Return the field's posterior variance, averaged over the pixels inside any support."""

    @abstractmethod
    def revise_prior(self, old: Array, new: Array, gamma: float) -> None:
        """Change the prior's message from the mean `old` to `new`, with precision `gamma`."""
