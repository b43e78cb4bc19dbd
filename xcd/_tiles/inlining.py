"""Fewer tasks for a cluster's scheduler, which is what limits a large one."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task
from dask.utils import key_split

from xcd._tiles.patches import GATHER


def inlined(graph: HighLevelGraph, outputs: Collection[Any]) -> dict[Any, Any]:
    """The graph with each gather, and each link of a chain, moved into its only user.

    Dask's own fusion works on one array at a time, and would copy tasks that the maps share.
    """
    tasks, needs = dict(graph), graph.get_all_dependencies()
    users = Counter(key for keys in needs.values() for key in keys)
    users.update(outputs)
    taken: set[Any] = set()
    for user in tasks:
        keys = needs[user]
        if user in taken or not isinstance(tasks[user], Task):
            continue
        movable = {
            key: tasks[key]
            for key in keys
            if users[key] == 1
            and isinstance(tasks[key], Task)
            and (len(keys) == 1 or key_split(key) == GATHER)
        }
        if movable:
            tasks[user] = tasks[user].substitute(movable, key=user)
            taken.update(movable)
    return {key: task for key, task in tasks.items() if key not in taken}
