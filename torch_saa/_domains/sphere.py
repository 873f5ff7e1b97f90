"""What the domains on a sphere share. Latitudes and longitudes are in degrees."""

import numpy as np
import torch
from torch import Tensor

EARTH_RADIUS = 6371.0
LABELS = ("latitude (°)", "longitude (°)")
# In degrees: what rounding may add to a pole.
_SLACK = 1e-4
# In degrees: a range that shrinks by less is left in the user's convention.
_NEGLIGIBLE = 5.0


def check_latitudes(latitudes: np.ndarray, name: str) -> None:
    """Refuse any beyond the poles."""
    if (worst := np.abs(latitudes).max(initial=0)) > 90 + _SLACK:
        raise ValueError(
            f"{name} has a latitude of {worst:g}°, beyond ±90°. Are the columns swapped? "
            "Latitude comes first, then longitude, in degrees."
        )


def on_sphere(locations: Tensor, radius: float) -> Tensor:
    """(..., 3) positions, from (..., 2) latitudes and longitudes."""
    # One value for each meridian, so that a place is the same in every convention.
    latitude, longitude = locations[..., 0].deg2rad(), (locations[..., 1] % 360).deg2rad()
    ring = latitude.cos() * (locations[..., 0].abs() != 90)
    return radius * torch.stack(
        [ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1
    )


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """The same meridians with their widest gap at the ends, if that shortens the range."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[gaps.argmax()]
    turned = west + (longitudes % 360 - west) % 360
    return turned if np.ptp(turned) < np.ptp(longitudes) - _NEGLIGIBLE else longitudes


def near_longitude(locations: Tensor, middle: float) -> Tensor:
    """The same `locations` (k, 2), with their longitudes within 180° of `middle`."""
    north, east = locations.T
    return torch.stack([north, east - 360 * ((east - middle) / 360).round()], dim=1)
