import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

HERE = Path(__file__).parent
AVAILABLE = {
    "emulated": hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    "cuda": torch.cuda.is_available(),
}


@pytest.mark.parametrize("device", AVAILABLE)
@pytest.mark.thorough
def test_on_a_device(device):
    if not AVAILABLE[device]:
        pytest.skip(f"this torch has no {device} device")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "--thorough",
        HERE / "on_device.py",
    ]
    environment = os.environ | {"TEST_DEVICE": device, "PYTHONPATH": str(HERE)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
