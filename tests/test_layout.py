"""The package's shape, and what each kind of process loads. import-linter holds the layers."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rayshard


def test_no_folder_has_more_than_14_modules():
    package = Path(rayshard.__file__).parent
    modules = Counter(path.parent for path in package.rglob("*.py"))
    assert package / "runtime/worker" in modules
    assert {folder: count for folder, count in modules.items() if count > 14} == {}


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        (
            "rayshard.runtime.worker.actor",
            {"rayshard.runtime.master", "rayshard.runtime.driver", "scipy"},
        ),
        ("rayshard.formats.matrices.lazy.hdf5_files", {"scipy"}),
        ("rayshard.formats.matrices.lazy.zarr_stores", {"scipy"}),
        # This is what keeps --help quick.
        ("rayshard.cli.main", {"numpy", "scipy", "ray", "matplotlib", "pydantic"}),
    ],
    ids=["worker", "HDF5", "Zarr", "command line"],
)
def test_a_process_loads_only_what_it_needs(module, unwanted):
    program = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert module in loaded
    assert unwanted.intersection(loaded) == set()


def test_no_part_of_numpy_is_left_for_a_worker_to_load_on_its_threads():
    sources = "".join(path.read_text() for path in Path(rayshard.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"\bnp\.(\w+)", sources))
    program = "import numpy, rayshard.runtime.worker.actor; print(*vars(numpy))"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert {"ma", "random"} <= used
    assert used.difference(loaded) == set()
