"""Interpolation by the quartic through five evenly spaced heights.

Coefficients rise in power, and are numbers or arrays. A shift is in cells from the middle node.
"""

from typing import Any

import numpy as np

from labseq.space import Values

STENCIL = np.arange(-2, 3)
FIT = np.linalg.inv(np.vander(STENCIL, increasing=True)).T  # heights @ FIT are the coefficients


def height_at(coefficients: Any, shift: Values) -> Values:
    a, b, c, d, e = coefficients
    height: Values = a + shift * (b + shift * (c + shift * (d + shift * e)))
    return height


def slope_and_curvature(coefficients: Any, shift: Values) -> tuple[Values, Values]:
    _, b, c, d, e = coefficients
    slope = b + shift * (2 * c + shift * (3 * d + shift * 4 * e))
    return slope, 2 * c + shift * (6 * d + shift * 12 * e)
