"""The Poisson likelihood of a scan's exposures, and the bounded image that makes it greatest."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize

from ..linear.model import Model

FLOOR = 1e-3
"""This share of the mean count is added to each count and to its expectation, to keep logarithms finite."""
MOST_DEALT = 1e12
"""Larger counts are dealt by the normal distribution, since they may not fit an integer."""
MAX_STEPS = 3000
MAX_TRIES = 50
"""In one line search. The likelihood is steep where a reading that has photons is expected to have none."""
MEMORY = 5
"""The steps that L-BFGS remembers. More cost more time than they save."""
WINDOW = 10
"""Progress is judged over this many steps, since a single one can be short by chance."""
STALLED = 1e-6
"""A cost that falls by less than this share of itself has settled, however far it is from fitting."""


class Scene(NamedTuple):
    """An image, the `background` that every shifted reading has besides, and whether their fit converged."""

    image: np.ndarray
    background: float
    converged: bool = True


class Prior(NamedTuple):
    """What is asked of an image besides fitting the counts.

    `weight` multiplies its total variation, in which slopes well below `corner` count as their squares.
    """

    lower: float
    upper: float | np.ndarray
    weight: float
    corner: float
    free_background: bool = False


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`counts` are Poisson with the means gain * (A x + background), where A is each exposure's model.

    Both arrays have the shape (exposure, *positions), and are 0 where there is no reading. `cell_noise` is
    roughly the standard deviation of a cell of the least-squares image.
    """

    models: list[Model]
    counts: np.ndarray
    gain: np.ndarray
    cell_noise: float

    def expected(self, scene: Scene) -> np.ndarray:
        light = np.array([model.forward(scene.image) for model in self.models])
        return self.gain * np.maximum(light + scene.background, 0)

    def cost(self, scene: Scene) -> float:
        """The negative log likelihood, above that of a perfect fit."""
        return self._cost_and_slope(scene)[0]

    def distance(self, first: Scene, second: Scene) -> float:
        """The standard deviation that noise gives the difference between the costs of two scenes."""
        roots = np.sqrt(self.expected(first)) - np.sqrt(self.expected(second))
        return 2 * math.sqrt(np.square(roots).sum())

    def _cost_and_slope(self, scene: Scene) -> tuple[float, np.ndarray]:
        """The slope is with respect to the light in each reading."""
        floor = FLOOR * self.counts.mean() or FLOOR
        counts = self.counts + floor
        # In this form, bright readings lose no digits to cancellation.
        excess = (self.expected(scene) - self.counts) / counts
        cost = np.sum(counts * (excess - np.log1p(excess)))
        return float(cost), self.gain * excess / (1 + excess)

    def thinned(self, share: float, random: np.random.Generator) -> tuple[Self, Self]:
        """Two independent scans, made by dealing each photon to the first with the chance `share`."""
        whole = np.floor(np.minimum(self.counts, MOST_DEALT))
        first = random.binomial(whole.astype(np.int64), share)
        first = first + (self.counts - whole) * (random.random(whole.shape) < share)
        nearly = random.normal(share * self.counts, np.sqrt(share * (1 - share) * self.counts))
        first = np.where(self.counts > MOST_DEALT, nearly, first)
        return self._part(first, share), self._part(np.maximum(self.counts - first, 0), 1 - share)

    def _part(self, counts: np.ndarray, share: float) -> Self:
        cell_noise = self.cell_noise / math.sqrt(share)
        return replace(self, counts=counts, gain=self.gain * share, cell_noise=cell_noise)

    def penalised(self, scene: Scene, prior: Prior) -> float:
        """What `fit` minimises."""
        return self.cost(scene) + prior.weight / self.cell_noise * _variation(scene.image, prior.corner)[0]

    def fit(self, start: Scene, prior: Prior, tolerance: float) -> Scene:
        """Minimises cost(x, background) + weight TV(x) / cell_noise within the bounds, by L-BFGS-B.

        It has converged when `WINDOW` steps gain less than `tolerance` for each cell.
        """
        shape = start.image.shape
        weight = prior.weight / self.cell_noise
        # Each unknown is measured in its own noise.
        units = np.full(start.image.size + 1, self.cell_noise)
        units[-1] = math.sqrt(self.counts.sum() + 1) / self.gain.sum()
        origin = np.append(np.clip(start.image, prior.lower, prior.upper), start.background)
        lower = np.append(np.full(shape, prior.lower), start.background)
        upper = np.append(np.broadcast_to(prior.upper, shape), start.background)
        if prior.free_background:
            lower[-1] = 0
            upper[-1] = np.inf

        def scene_at(moves: np.ndarray) -> Scene:
            values = np.clip(origin + moves * units, lower, upper)
            return Scene(values[:-1].reshape(shape), float(values[-1]))

        def objective(moves: np.ndarray) -> tuple[float, np.ndarray]:
            scene = scene_at(moves)
            cost, slopes = self._cost_and_slope(scene)
            gradient = sum(model.adjoint(slope) for model, slope in zip(self.models, slopes, strict=True))
            if weight:
                variation, pull = _variation(scene.image, prior.corner)
                cost += weight * variation
                gradient = gradient + weight * pull
            return cost, np.append(gradient, slopes.sum()) * units

        costs: list[float] = []

        def enough() -> float:
            return max(tolerance * start.image.size, STALLED * min(costs, default=0))

        def settled() -> bool:
            return len(costs) > WINDOW and costs[-1 - WINDOW] - costs[-1] < enough()

        def stop_when_settled(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            costs.append(intermediate_result.fun)
            if settled():
                raise StopIteration

        if (lower == upper).all():
            return scene_at(np.zeros(origin.size))
        least = (lower - origin) / units
        most = (upper - origin) / units
        result = scipy.optimize.minimize(
            objective,
            np.zeros(origin.size),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(least, most),  # pyright: ignore[reportArgumentType]
            callback=stop_when_settled,
            options={"maxiter": MAX_STEPS, "maxcor": MEMORY, "ftol": 0, "maxls": MAX_TRIES},
        )
        # A line search also gives up at the minimum, where rounding hides any further gain.
        downhill = np.clip(result.x - result.jac, least, most) - result.x
        converged = settled() or np.square(downhill).sum() < enough()
        return scene_at(result.x)._replace(converged=bool(converged))


def _variation(image: np.ndarray, corner: float) -> tuple[float, np.ndarray]:
    """The sum of sqrt(|slope|^2 + corner^2) - corner over the cells, and its gradient."""
    down = np.diff(image, axis=0, append=image[-1:])
    across = np.diff(image, axis=1, append=image[:, -1:])
    size = np.sqrt(down**2 + across**2 + corner**2)
    down /= size
    across /= size
    gradient = -down - across
    gradient[1:] += down[:-1]
    gradient[:, 1:] += across[:, :-1]
    return float(np.sum(size - corner)), gradient
