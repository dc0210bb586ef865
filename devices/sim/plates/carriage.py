"""Where a plate really stands in each exposure. Pairs are (row, col), in cells, as the image has them."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ....masks import Scan
from ....masks.patterns.hashes import uniform
from ...core.modulator_settings import ModulatorSettings
from ...motion.grbl import GrblSettings
from ...motion.stage_settings import StageSettings
from ..settings import BenchSettings

# Keys of streams of random numbers, apart from the sensor's.
_JITTER = 10
_ENCODER = 11


def tile_places(modulator: ModulatorSettings, count: int) -> np.ndarray | None:
    """Each tile's place on a stage's plate, from the first tile's. None where there is no stage."""
    if not isinstance(modulator, StageSettings):
        return None
    homes = np.array(modulator.tiles[:count])
    # A tile that needs the stage to go further lies further back on the plate.
    places = (homes[0] - homes) * modulator.approach / modulator.pitch
    return places[:, ::-1]


def _through_slack(steps: np.ndarray, slack: float, overshoot: float) -> np.ndarray:
    """How far ahead of its motor one axis stands after each step.

    A step s takes the lead from d to clip(d - s, 0, slack). A step back overshoots, and then returns.
    """
    lead = 0.0
    leads = []
    for step in steps.tolist():
        if step < 0:
            lead = min(lead - step + overshoot, slack)
            step = overshoot
        lead = max(lead - step, 0.0)
        leads.append(lead)
    return np.array(leads)


class Carriage:
    """The errors of position in a scan. Each depends on the seed and the exposure's index alone."""

    def __init__(self, scan: Scan, flaws: BenchSettings, modulator: ModulatorSettings) -> None:
        self._scan = scan
        self._flaws = flaws
        self._modulator = modulator

    def _normal(self, stream: int, index: np.ndarray) -> np.ndarray:
        # The index -1, outside a scan, becomes the key 0.
        return ndtri(uniform(self._flaws.seed, stream, index[:, np.newaxis] + 1, np.arange(2)))

    def jitter(self, index: np.ndarray) -> np.ndarray:
        return self._flaws.jitter * self._normal(_JITTER, index)

    def encoder_error(self, index: np.ndarray) -> np.ndarray:
        return (self._flaws.encoder_noise or 0.0) * self._normal(_ENCODER, index)

    def backlash(self, index: np.ndarray) -> np.ndarray:
        """What slack adds to each exposure's position. With no stage, odd rows count as taken backwards."""
        errors = np.zeros((len(index), 2))
        if not self._flaws.backlash:
            return errors
        schedule = self._scan.schedule
        if isinstance(self._modulator, StageSettings):
            frame, within = np.divmod(np.maximum(index, 0), schedule.per_frame)
            return self._leads[np.minimum(frame, 1) * schedule.per_frame + within]
        position = schedule.locate(index).position
        row = np.maximum(position, 0) // self._scan.basis.positions[1]
        errors[:, 1] = self._flaws.backlash * (row % 2)
        return errors

    @cached_property
    def _leads(self) -> np.ndarray:
        """A stage's backlash in each exposure of two frames. Later frames are like the second."""
        stage = self._modulator
        assert isinstance(stage, StageSettings)
        scan = self._scan
        places = tile_places(stage, scan.shape[-1])
        assert places is not None
        patterns = scan.patterns(np.tile(np.arange(scan.schedule.per_frame), 2))
        # The stage stands still for a dark exposure.
        lit = patterns.tile < len(places)
        path = patterns.corner[lit] - places[patterns.tile[lit]]
        steps = np.diff(path, axis=0, prepend=path[:1])
        overshoot = abs(stage.run_up[0]) / stage.pitch
        leads = np.zeros((len(patterns), 2))
        for axis in range(2):
            leads[lit, axis] = _through_slack(steps[:, axis], abs(self._flaws.backlash), overshoot)
        return leads

    def errors(self, index: np.ndarray) -> np.ndarray:
        """The true position less the commanded one, with shape (count, 2)."""
        return self.backlash(index) + self.jitter(index)

    @property
    def has_encoders(self) -> bool:
        """GRBL only counts its steps. Other stages have encoders, and a sim modulator if it is given them."""
        if isinstance(self._modulator, StageSettings):
            return not isinstance(self._modulator, GrblSettings)
        return self._flaws.encoder_noise is not None

    def readbacks(self, index: np.ndarray) -> np.ndarray:
        """The (row, col) that is reported for the tile's top left cell in each exposure."""
        corner = self._scan.patterns(index).corner.astype(float)
        if not self.has_encoders:
            return corner
        return corner + self.errors(index) + self.encoder_error(index)
