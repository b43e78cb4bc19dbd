"""Make a local scheduler work through a scene in a set order.

Left to itself, Dask advances on a ragged front, and every tile along it waits in memory for its
neighbours. Row by row, the front is as short as it can be.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.task_spec import Task, TaskRef


def paced(graph: Mapping[Any, Any], outputs: Sequence[Any], lead: int) -> dict[Any, Any]:
    """The same graph, in which no work begins for an output more than `lead` ahead of the done."""
    tasks = dict(convert_legacy_graph(dict(graph)))
    seen = set()
    for position, output in enumerate(outputs):
        pending = [output]
        while pending:
            if (key := pending.pop()) in seen:
                continue
            seen.add(key)
            task = tasks[key]
            pending.extend(task.dependencies)
            if isinstance(task, Task) and not task.dependencies and position >= lead:
                tasks[key] = Task(key, _first, task, TaskRef(outputs[position - lead]))
    return tasks


def _first(result: Any, _awaited: Any) -> Any:
    return result
