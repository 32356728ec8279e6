"""Where batches of black boxes run in parallel: on an executor, or on a Dask cluster."""

import pickle
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from .batch import NOTE, Batch, Request, Total
from .inputs import describe


class Workers(ABC):
    """Runs the batches of a round in parallel."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._batches = batches

    @abstractmethod
    def answers(self, request: Request) -> list[Total]:
        """The answers, always in the order of the batches."""

    def close(self) -> None:  # noqa: B027
        """Release any data that is held on remote workers."""


class PoolWorkers(Workers):
    """Sends each batch, with its data, to an executor in every round."""

    def __init__(self, batches: Sequence[Batch], executor: Executor) -> None:
        super().__init__(batches)
        self._executor = executor

    def answers(self, request: Request) -> list[Total]:
        futures = [
            None if is_ours(batch) else self._executor.submit(batch, request)
            for batch in self._batches
        ]
        try:
            pairs = zip(self._batches, futures, strict=True)
            return [
                one(request) if sent is None else self._result(one, sent) for one, sent in pairs
            ]
        finally:
            for future in filter(None, futures):
                future.cancel()

    def _result(self, batch: Batch, future: Any) -> Total:
        try:
            return future.result()
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if not any(note.startswith(NOTE) for note in getattr(error, "__notes__", ())):
                pickled(batch, pickle.dumps)
            raise


def is_ours(batch: Batch) -> bool:
    return all(black_box.is_ours for black_box in batch.black_boxes.values())


def pickled(batch: Batch, dumps: Callable[[Any], bytes]) -> bytes:
    """The pickled batch. If pickling fails, raise an error that names the part at fault."""
    try:
        return dumps(batch)
    except Exception as error:
        culprit = "args"
        for black_box in batch.black_boxes.values():
            try:
                dumps(black_box)
            except Exception:
                culprit = black_box.name
                break
        raise TypeError(
            f"{culprit} cannot be pickled, and so cannot be sent to a worker ({error}). Define it "
            "at the top level of a module and bind its data with functools.partial, open files and "
            "solvers inside it, or use a ThreadPoolExecutor"
        ) from error


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        kinds = "a concurrent.futures.Executor or a dask.distributed.Client"
        raise TypeError(f"executor is {describe(executor)}; expected {kinds}")


def workers_for(batches: Sequence[Batch], executor: Any) -> Workers | None:
    """Choose where the batches run; None for here. A single batch stays, as nothing is parallel."""
    if executor is None or sum(not is_ours(batch) for batch in batches) < 2:
        return None
    if _is_dask_client(executor):
        from .dask_executor import DaskWorkers

        return DaskWorkers(batches, executor)
    return PoolWorkers(batches, executor)


def _is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(executor, distributed.Client)
