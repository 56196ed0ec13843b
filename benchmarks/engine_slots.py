"""Times `Engine.decide` for release.py, on whichever version is on the path. So it uses only the release's names.

The first line of input is a cell as JSON. Each later one is a number of slots to play, answered by their times.
"""

import itertools
import sys
import time

import numpy as np

from scheduler import Cell, Engine, Outcome, Report


def main() -> None:
    cell = Cell.model_validate_json(input())
    success = {source: group.success or () for group in cell.groups for source in group.source_ids}
    engine = Engine(cell)
    random = np.random.default_rng(0)
    report = Report(0)
    slots = itertools.count()
    for line in sys.stdin:
        times = []
        for slot in itertools.islice(slots, int(line)):
            started = time.perf_counter()
            assignment = engine.decide(report)
            times.append(time.perf_counter() - started)
            delivered = random.random(len(assignment)) < [success[source][m] for source, m, _ in assignment]
            report = Report(
                slot + 1,
                outcome_slots=np.full(len(assignment), slot, np.uint64),
                outcome_source_ids=assignment.source_ids,
                outcomes=np.where(delivered, Outcome.ACK, Outcome.NACK).astype(np.uint64),
            )
        print(*times, flush=True)


if __name__ == "__main__":
    main()
