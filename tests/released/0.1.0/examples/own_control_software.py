"""Only the controller, in a lab's own loop. Replace `count` with your hardware."""

import numpy as np

from labseq import Controller, Phase

rng = np.random.default_rng(1)


def count(phi, detections):
    """Set the analyser to `phi`, count about so many photons, and return (plus, minus)."""
    contrast = 0.9 * np.cos(2.5 - phi)
    return rng.poisson(detections * np.array([1 + contrast, 1 - contrast]) / 2)


controller = Controller(Phase(), tolerance=0.02, max_detections=1_000_000)
while not controller.done:
    request = controller.ask()
    controller.tell(request.setting, count(request.setting, request.detections))
print(controller.result())
