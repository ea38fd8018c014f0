"""The description of a simulated scene. Places are metres east and north of its centre, in UTM."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Sight:
    """One view: the sensor's zenith angle and azimuth in degrees, as seen from the ground.

    `pointing` is the (x, y) error in pixels of its RPC, in place of the scene's. With `cloud`
    the view has clouds of its own, over that share of the ground. `day` dates it.
    """

    zenith: float
    azimuth: float
    pointing: tuple[float, float] | None = None
    cloud: float | None = None
    day: int = 0


@dataclass(frozen=True)
class Block:
    """A flat-roofed box, `height` above the ground at its centre, turned `angle` degrees left.

    A large one is a cliff, and two side by side make a street.
    """

    east: float
    north: float
    width: float
    length: float
    height: float
    angle: float = 0.0


@dataclass(frozen=True)
class Lake:
    east: float
    north: float
    radius: float


def along_track(count: int) -> tuple[Sight, ...]:
    """Views from one pass: a pair is 22 degrees apart, and more spread over 36."""
    reach = 11.0 if count == 2 else 18.0
    pitches = [reach * (1 - 2 * index / max(count - 1, 1)) for index in range(count)]
    return tuple(
        Sight(math.hypot(pitch, 4), 10 + math.degrees(math.atan2(4, pitch))) for pitch in pitches
    )


@dataclass(frozen=True)
class Scene:
    """Square images of `size` pixels, each `pixel_size` metres on the ground.

    Hills rise `relief` metres from `base_height` (by default 8 % of the scene's width, at most
    500 m), on a plane that rises by `slope` per metre east and north. `towns` and `cloud` are
    shares of the ground. `lakes` is one lake by default. `noise` is in grey levels, against a
    texture of about 90. Every view but the first has an RPC that is `pointing_error` pixels off,
    across its parallax with the first, so that heights stay unbiased.
    """

    size: int = 1024
    seed: int = 0
    views: tuple[Sight, ...] = along_track(2)
    lon: float = 11.25
    lat: float = 46.5
    pixel_size: float = 0.5
    base_height: float = 300.0
    relief: float | None = None
    slope: tuple[float, float] = (0.0, 0.0)
    towns: float = 0.25
    blocks: tuple[Block, ...] = ()
    lakes: tuple[Lake, ...] | None = None
    cloud: float = 0.0
    noise: float = 4.0
    pointing_error: float = 2.5

    @property
    def extent(self) -> float:
        """The width on the ground, in metres."""
        return self.size * self.pixel_size
