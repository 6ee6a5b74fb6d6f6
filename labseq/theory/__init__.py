"""What the method predicts, as plain functions. Costs are in copies."""

from labseq.theory.probes import probe, probe_copies, probe_log_evidence, probe_miss_rate
from labseq.theory.purity import (
    average_case_size,
    prior_factor,
    purity_spread,
    purity_stopping_distribution,
    schur_information_ratio,
    worst_case_size,
)
from labseq.theory.qubits import measured_relative_entropy, quantum_relative_entropy
from labseq.theory.stopping import (
    bayesian_stopping_time,
    covariant_stopping_time,
    fisher_stopping_time,
    kl_stopping_time,
    scan_detections,
)

__all__ = [
    "average_case_size",
    "bayesian_stopping_time",
    "covariant_stopping_time",
    "fisher_stopping_time",
    "kl_stopping_time",
    "measured_relative_entropy",
    "prior_factor",
    "probe",
    "probe_copies",
    "probe_log_evidence",
    "probe_miss_rate",
    "purity_spread",
    "purity_stopping_distribution",
    "quantum_relative_entropy",
    "scan_detections",
    "schur_information_ratio",
    "worst_case_size",
]
