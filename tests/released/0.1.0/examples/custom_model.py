"""A Rabi frequency from pulse lengths. Long pulses alias, so the rival really is a second peak."""

import numpy as np

from labseq import Controller, CustomModel


def rabi(frequency_mhz, pulse_us):
    flipped = 0.5 - 0.45 * np.cos(2 * np.pi * frequency_mhz * pulse_us) * np.exp(-pulse_us / 4)
    return flipped, 1 - flipped


model = CustomModel(rabi, bounds=(1, 10), settings=np.arange(0.02, 3, 0.02))
controller = Controller(model, tolerance=0.005)
rng, true_mhz = np.random.default_rng(1), 4.321
while not controller.done:
    request = controller.ask()
    counts = rng.multinomial(request.detections, rabi(true_mhz, request.setting))
    controller.tell(request.setting, counts)
print(controller.result())
