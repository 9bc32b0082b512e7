"""One instance's program as one function: its rules, its launch, and its export as C."""

import importlib.util
import shutil

import pytest

if importlib.util.find_spec("jaxvi._kernel") is None or shutil.which("cc") is None:
    pytest.skip("These need `_kernel/` and a C compiler.", allow_module_level=True)
