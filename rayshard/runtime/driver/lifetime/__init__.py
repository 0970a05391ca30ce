"""Ray's lifetime: starting, joining or borrowing one, and calling it only while it runs."""

from rayshard.runtime.driver.lifetime.internals import draining_machines, free_cpus, has_autoscaler
from rayshard.runtime.driver.lifetime.lease import Lease
from rayshard.runtime.driver.lifetime.sharing import using_ray

__all__ = ["Lease", "draining_machines", "free_cpus", "has_autoscaler", "using_ray"]
