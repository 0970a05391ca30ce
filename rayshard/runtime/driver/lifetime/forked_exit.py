"""Letting a forked child exit. Ray's destructors crash or hang there, for want of their threads."""

import ctypes
import gc


def skip_rays_destructors() -> None:
    """An exit handler. Python's other handlers still run, and the exit status is kept."""
    rays = [each for each in gc.get_objects() if str(type(each).__module__).startswith("ray.")]
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(rays))
    libc = ctypes.CDLL(None)
    if hasattr(libc, "on_exit"):
        libc.fflush(None)
        # C runs the handler registered last first, and gives it the status.
        libc.on_exit(libc._exit, None)
