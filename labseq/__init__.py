"""Certify a qubit's phase or purity with as few detections as the data allow."""

from pathlib import Path

# In a checkout the sub-packages are this folder's siblings, and this folder shadows an install.
_checkout = Path(__file__).parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "mock_instruments").is_dir():
    __path__.append(str(_checkout))
