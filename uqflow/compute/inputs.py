"""The inputs of a run's stages on a Dask cluster, sent once and kept on each worker.

They are put there as tasks, not scattered: the scheduler can then make them again when a worker
dies, and workers that join late fetch them from the others.
"""

import hashlib
import secrets
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from uqflow.compute.payloads import Payload

_STAGES_REMEMBERED = 4


@dataclass
class _Constant:
    """A value wrapped as a function, which keeps Dask from searching and hashing it."""

    value: Any

    def __call__(self, *unused: Any) -> Any:
        return self.value


@dataclass
class _Stored:
    future: Any
    holders: list[Any] = field(default_factory=list)


class Inputs:
    """Sends each stage's work to the cluster of a Dask ``client``, and knows a large array by its
    hash so that a later stage does not send it again.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._stages: deque[dict[str, _Stored]] = deque(maxlen=_STAGES_REMEMBERED)
        self._never: Any = None

    def send(self, payload: Payload, arrays: list[Any]) -> list[Any]:
        """Futures of the payload and its large arrays. Those of recent stages are there already."""
        known = {name: stored for stage in self._stages for name, stored in stage.items()}
        names = [hashlib.sha256(array).hexdigest() for array in arrays]
        for name, array in zip(names, arrays, strict=True):
            known[name] = known.get(name) or _Stored(self._put(array))
        self._stages.append({name: known[name] for name in names})
        return [self._put(payload), *(known[name].future for name in names)]

    def keep_on(self, workers: int) -> None:
        """Let that many copies of the latest large arrays outlast their stage.

        Dask keeps as many copies as tasks wait for them, so we add tasks that wait for ever. They
        go with our connection, and the scheduler's settings stay as its owner made them. Without
        them, three stages on four workers moved 11 copies of an input where 3 are needed.
        """
        for stored in self._stages[-1].values():
            while len(stored.holders) < workers:
                self._never = self._never or self._put(None, resources={"uqflow-never": 1})
                stored.holders.append(self._put(None, stored.future, self._never))

    def _put(self, value: Any, *after: Any, **options: Any) -> Any:
        key = f"input-{secrets.token_hex(16)}"
        return self._client.submit(_Constant(value), *after, key=key, **options)
