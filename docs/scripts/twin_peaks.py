"""Draw docs/images/twin-peaks.png: python docs/scripts/twin_peaks.py"""

from pathlib import Path

import numpy as np

from labseq import Controller, Phase
from labseq.studies.figures import COLOURS, figure

TOLERANCE_RAD = 0.1


def draw(axes, controller):
    assessment, posterior = controller.analysis.assessment, controller.analysis.posterior
    estimate, evidence = assessment.estimate, assessment.log_evidence
    values = estimate + np.linspace(-4, 4, 401) * TOLERANCE_RAD
    axes.axvspan(estimate - TOLERANCE_RAD, estimate + TOLERANCE_RAD, color="0.9", label="tolerance")
    axes.plot(values, np.exp(posterior.heights(values) - posterior.peak.height))
    axes.plot(estimate, 1, "o", color=COLOURS[2], label="estimate")
    axes.plot(assessment.rival, np.exp(-evidence), "D", color=COLOURS[1], label="rival")
    title = f"{controller.result().detections} detections: evidence {evidence:.2f}"
    axes.set(title=title, xlabel="phase (rad)", ylabel="likelihood ÷ peak")


if __name__ == "__main__":
    model, rng = Phase(1, 1), np.random.default_rng(1)
    controller = Controller(model, TOLERANCE_RAD, policy="greedy", seed=1)
    path = Path(__file__).parents[1] / "images" / "twin-peaks.png"
    with figure(path, columns=2, title="A simulated run") as (early, late):
        while not controller.done:
            controller.tell(*model.sample(2.0, controller.ask(), rng))
            if controller.result().detections == 80:
                draw(early, controller)
        draw(late, controller)
        late.legend()
