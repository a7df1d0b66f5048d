"""python -m tests.second_kernel: run the numerical tests under another of OpenBLAS's kernels.

Each kernel rounds differently, and no test may depend on that.
"""

import os
import subprocess
import sys

import numpy  # noqa: F401  It loads the BLAS that threadpoolctl then finds.
from threadpoolctl import threadpool_info

# By the kernel that OpenBLAS picks, an older one that the same processor can run.
OLDER_KERNEL = {
    "SapphireRapids": "Haswell",
    "Cooperlake": "Haswell",
    "SkylakeX": "Haswell",
    "Zen": "Sandybridge",
    "Haswell": "Sandybridge",
}
NUMERICAL_TESTS = [
    *(f"tests/{name}" for name in ("algebra", "codec", "engine", "restoration", "tucker")),
    *("tests/test_quality.py", "tests/release/test_stored_files.py"),
    *(f"tests/jobs/test_{name}.py" for name in ("compress", "pca", "restoring", "sweep")),
]


def main():
    if chosen := os.environ.get("OPENBLAS_CORETYPE"):
        # Some machines set it because the other kernels fail on them.
        print(f"OPENBLAS_CORETYPE is set to {chosen}, so no other kernel is tried.")
        return 0
    usual = next((each["architecture"] for each in threadpool_info() if "architecture" in each), "")
    if usual not in OLDER_KERNEL:
        print(f"No second kernel is known beside {usual or 'this BLAS'}.")
        return 0
    print(f"OpenBLAS picks {usual}; testing under {OLDER_KERNEL[usual]}.", flush=True)
    line = [sys.executable, "-m", "pytest", *NUMERICAL_TESTS, *sys.argv[1:]]
    return subprocess.call(line, env=os.environ | {"OPENBLAS_CORETYPE": OLDER_KERNEL[usual]})


if __name__ == "__main__":
    sys.exit(main())
