"""Which worker runs each part's task: the one that holds the part, unless it has more than its share."""

import heapq
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence


def place(holders: Sequence[str | None], threads: Mapping[str, int]) -> list[str]:
    """A worker for each part, given where it is now. Parts that must go somewhere new go in runs of neighbours."""
    all_threads = sum(threads.values())
    loads: Counter[str] = Counter()
    staying: dict[int, str] = {}
    for index, holder in enumerate(holders):
        if holder is not None and holder in threads:
            share = max(-(-len(holders) * threads[holder] // all_threads), threads[holder])
            if loads[holder] < share:
                staying[index] = holder
                loads[holder] += 1
    # Each of the other parts goes to the worker with the least load for each of its threads.
    queue = [((loads[worker] + 0.5) / thread_count, worker) for worker, thread_count in threads.items()]
    arrivals = []
    heapq.heapify(queue)
    for _ in range(len(holders) - len(staying)):
        _, worker = queue[0]
        arrivals.append(worker)
        loads[worker] += 1
        heapq.heapreplace(queue, ((loads[worker] + 0.5) / threads[worker], worker))
    moving = iter(sorted(arrivals))
    return [staying.get(index) or next(moving) for index in range(len(holders))]


def batches(
    workers: Sequence[str], sizes: Sequence[int], threads: Mapping[str, int], most_bytes: int
) -> list[tuple[str, list[int]]]:
    """Each worker's parts in runs of about equal bytes: one for each thread, or more to stay near `most_bytes`."""
    parts: dict[str, list[int]] = {}
    for index, worker in enumerate(workers):
        parts.setdefault(worker, []).append(index)
    all_runs = []
    for worker, indices in parts.items():
        weights = [max(sizes[index], 1) for index in indices]
        total_bytes = sum(weights)
        count = threads[worker] * -(-total_bytes // (most_bytes * threads[worker]))
        middles = (end - weight / 2 for end, weight in zip(itertools.accumulate(weights), weights, strict=True))
        runs: dict[int, list[int]] = {}
        for index, middle in zip(indices, middles, strict=True):
            runs.setdefault(index if len(indices) <= count else int(middle * count / total_bytes), []).append(index)
        all_runs += [(worker, run) for run in runs.values()]
    return all_runs
