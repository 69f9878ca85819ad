"""From one profiled run to the time on many nodes. A model, not a measurement."""

import math
from dataclasses import dataclass

from uqflow.compute.cluster import group_size

CORES_PER_NODE = 32
CORE_HOURS = 100
NETWORK = 1e9  # bytes per second into the node that holds the scheduler: 10 Gbit/s, nearly full


@dataclass
class Link:
    """What passing results through Dask costs the one process that takes them all."""

    seconds_per_task: float
    bytes_per_second: float


@dataclass
class Profile:
    """``stages`` have ``blocks``, and in all ``work`` and ``taking`` seconds and ``bytes``."""

    seconds: float
    stages: list[dict]
    checkpoint: float

    @property
    def main(self):
        return max(self.stages, key=lambda stage: stage["work"] * (stage["blocks"] > 1))

    @property
    def serial_share(self):
        return 1 - sum(s["work"] for s in self.stages if s["blocks"] > 1) / self.seconds

    def per_block(self, key):
        return self.main[key] / (self.main["blocks"] - (key == "taking"))

    def projected(self, nodes, link):
        """Seconds for this job with its main stage grown, by more blocks, to `CORE_HOURS`."""
        cores = nodes * CORES_PER_NODE
        work, size = self.per_block("work"), self.per_block("bytes")
        blocks = math.ceil(3600 * CORE_HOURS / work)
        tasks = blocks / group_size(work, size, blocks, cores)
        per_block = self.per_block("taking") + size / min(link.bytes_per_second, NETWORK)
        taking = blocks * per_block + tasks * link.seconds_per_task
        rest = self.seconds - self.main["work"] - self.main["taking"]
        for stage in self.stages:
            if stage is not self.main and stage["blocks"]:
                rest -= stage["work"] * (1 - math.ceil(stage["blocks"] / cores) / stage["blocks"])
        return rest + max(work * math.ceil(blocks / cores), taking)
