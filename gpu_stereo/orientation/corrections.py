"""The six unknowns of each kind of camera, in units of their prior's standard deviation."""

from dataclasses import dataclass

import numpy as np

from gpu_stereo.geometry.camera import Camera, Floats, ShiftedCamera
from gpu_stereo.geometry.footprint import ground_pixel
from gpu_stereo.geometry.frame import FrameCamera
from gpu_stereo.geometry.pushbroom import PushbroomCamera
from gpu_stereo.geometry.rpc import RpcCamera
from gpu_stereo.orientation.sightings import Shot

UNKNOWNS = 6
_POINTING_M, _POINTING_PX = 3.0, 2.0
_DRIFT = 2e-4  # an RPC's error of scale or rotation
_AFFINE_FROM_PX = 2000  # on smaller images such a drift is lost in the noise
_PUSHBROOM = np.array([5, 5, 5, 3e-5, 3e-5, 1e-4])  # metres, then radians
_FRAME_RADIANS = 1e-3


@dataclass(frozen=True)
class Correction:
    """Position and angles for a rigorous camera; else an image shift and, if large, an affine."""

    shot: Shot
    sigma: Floats

    @classmethod
    def of(cls, shot: Shot, ground: Floats, freedom: float) -> "Correction":
        """`ground` is a (lon, lat, h) in the image. `freedom` widens the prior on its pointing."""
        camera = shot.camera
        if isinstance(camera, PushbroomCamera):
            return cls(shot, _PUSHBROOM * [1, 1, 1, freedom, freedom, 1])
        if isinstance(camera, FrameCamera):
            metres = max(1.0, 2e-4 * abs(camera.position[2] - ground[2]))
            return cls(shot, freedom * np.repeat([metres, _FRAME_RADIANS], 3))
        pixels = freedom * np.fmax(_POINTING_M / ground_pixel(camera, *ground), _POINTING_PX)
        large = isinstance(camera, RpcCamera) and max(shot.width, shot.height) >= _AFFINE_FROM_PX
        return cls(shot, np.array([pixels, _DRIFT * large, _DRIFT * large] * 2))

    def _terms(self, pixels: Floats) -> Floats:
        centred = pixels - [(self.shot.width - 1) / 2, (self.shot.height - 1) / 2]
        return np.column_stack([np.ones(len(pixels)), centred])

    def camera(self, unknowns: Floats) -> Camera:
        camera, values = self.shot.camera, unknowns * self.sigma
        if not values.any():
            return camera
        if isinstance(camera, PushbroomCamera | FrameCamera):
            return camera.moved(values[:3], values[3:])
        if not isinstance(camera, RpcCamera):
            return ShiftedCamera(camera, values[0], values[3])
        affine = values.reshape(2, 3)
        if not affine[:, 1:].any():
            return camera.shifted(*affine[:, 0])
        affine[:, 0] = affine @ self._terms(np.zeros((1, 2)))[0]
        return camera.warped(affine, self.shot.width, self.shot.height)

    def jacobian(self, unknowns: Floats, ground: Floats, pixels: Floats) -> Floats:
        """(points, 2, 6), at `ground` rows which the corrected camera projects to `pixels`."""
        if isinstance(self.shot.camera, PushbroomCamera | FrameCamera):
            moved = [
                self.camera(unknowns + step).project(*ground.T) for step in np.eye(UNKNOWNS) / 8
            ]
            return 8 * (np.array(moved).T - pixels[..., None])
        jacobian = np.zeros((len(pixels), 2, UNKNOWNS))
        jacobian[:, 0, :3] = jacobian[:, 1, 3:] = self._terms(pixels)
        return jacobian * self.sigma
