"""Whether this process can use a GPU."""

import os
from importlib.util import find_spec

WITHOUT = "or leave out --gpu."


def is_simulated() -> bool:
    """numba's simulator runs the same code in Python, some million times more slowly."""
    return os.environ.get("NUMBA_ENABLE_CUDASIM") == "1"


def why_no_gpu() -> str | None:
    """With the remedy. None if there is one."""
    if is_simulated():
        return None
    if not find_spec("numba_cuda"):
        return f'numba-cuda is not installed. Run pip install ".[gpu]" in lifecube\'s source folder, {WITHOUT}'
    from numba import cuda

    if not (cuda.is_available() and len(cuda.gpus)):
        return f"no NVIDIA GPU with a driver was found. Check that nvidia-smi lists one, {WITHOUT}"
    return None


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them."""
    from numba import cuda

    named = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (named.split(",") if named else [str(number) for number in range(len(cuda.gpus))])[: len(cuda.gpus)]
