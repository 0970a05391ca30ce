"""The driver's workers: placed, started, watched, replaced and stopped."""

from rayshard.runtime.driver.pool.actors import Pool, open_pool
from rayshard.runtime.driver.pool.roster import log

__all__ = ["Pool", "log", "open_pool"]
