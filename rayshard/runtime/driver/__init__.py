"""The user's process: clusters, operators, Ray's lifetime, and placing and watching actors."""

from rayshard.runtime.settings import check_platform

# The modules here would fail to import, with a message that names no cause.
check_platform()
