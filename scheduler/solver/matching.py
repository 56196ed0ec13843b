"""The maximum-weight matching of sources to channel types (Zou et al., problem 14), with its dual variables.

It is a transportation problem with many rows and few columns, solved in three steps:

1. Only rows that come near the last call's duals are candidates. The new duals show whether that was enough.
2. Candidates with equal weights are merged into one *class* with a supply.
3. Each type is filled along shortest augmenting paths over the types and the idle action. The best class to move
   from one action to another sits at the root of a tournament tree, so a path costs no scan of the rows.

A cap on the matches is one more class, which outbids all others for the instances beyond the cap. Each dual then
includes the price of the cap.
"""

from typing import NamedTuple

import numpy as np

from scheduler.jit.instructions import LANES, any_greater
from scheduler.jit.kernel import Floats, Ints, inlined, kernel

UNMATCHED = -1
_NEVER = -np.inf
# Duals seldom fall by more from one slot to the next. When they do, the matching is solved a second time.
_CANDIDATE_SHARE = 0.88


class Workspace(NamedTuple):
    """Memory for `match`, which allocates none. Action `types` is staying idle."""

    candidates: Ints  # (rows,) the candidate rows
    class_of: Ints  # (rows,) each candidate's class
    buckets: Ints  # hash table of classes
    class_weights: Floats  # (rows, types + 1)
    supply: Ints  # (rows,)
    first_seat: Ints  # (rows,) head of the list of seats that a class holds
    next_seat: Ints  # (seats,) also links each type's free seats
    seat_class: Ints  # (seats,)
    seat_flow: Ints  # (seats,) how many of the class sit there
    seat_action: Ints  # (seats,)
    gains: Floats  # (2·seats, types + 1) a tree for each action: the most gained by moving one from it to each other
    actions: Ints  # (6, types + 1) see the names below
    prices: Floats  # (3, types + 1)


_START, _SEATS, _FREE, _TAKER, _SETTLED, _MOVER = range(6)
_PRICE, _DISTANCE, _CUTOFF = range(3)


def new_workspace(rows: int, types: int, instances: int) -> Workspace:
    """Room for up to `rows` sources, and `instances` instances of all types together."""
    rows += 1  # for the cap's class
    seats = rows + min(instances, rows * types) + 1
    return Workspace(
        np.empty(rows, np.int64),
        np.empty(rows, np.int64),
        np.empty(4 * rows + 2, np.int64),
        np.empty((rows, types + 1)),
        np.empty(rows, np.int64),
        np.empty(rows, np.int64),
        np.empty(seats, np.int64),
        np.empty(seats, np.int64),
        np.empty(seats, np.int64),
        np.empty(seats, np.int64),
        np.empty((2 * seats, types + 1)),
        np.empty((6, types + 1), np.int64),
        np.empty((3, types + 1)),
    )


def max_weight_matching(weights: Floats, capacity: Ints, most: int | None = None) -> tuple[Ints, Floats]:
    """Each row's column, or UNMATCHED, and the duals, for `weights` (rows, types) and `capacity` (types,)."""
    weights, capacity = np.array(weights, np.float64, order="C"), np.array(capacity, np.int64)
    if weights.ndim != 2 or capacity.shape != weights.shape[1:]:
        raise ValueError(f"expected weights (rows, types) and capacity (types,); got {weights.shape}, {capacity.shape}")
    chosen, duals = np.empty(len(weights), np.int64), np.zeros(len(capacity))
    instances = int(capacity.sum())
    barred = 0 if most is None else max(instances - most, 0)
    match(weights, capacity, barred, 0, duals, chosen, new_workspace(len(weights), len(capacity), instances))
    return chosen, duals


@kernel
def match(
    weights: Floats, capacity: Ints, barred: int, turn: int, duals: Floats, chosen: Ints, work: Workspace
) -> None:
    """Fill `chosen` (rows,) with each row's type or UNMATCHED. A weight of 0 or less is never matched.

    `duals` (types,) holds any guess, which only affects speed and ties, and receives the largest optimal duals; those
    of types without capacity are left as they are. `turn` ≥ 0 picks the row and the type that ties favour.
    `barred` instances, of whichever types, must stay idle. `weights` must be contiguous.
    """
    types = weights.shape[1]
    price, cutoff = work.prices[_PRICE], work.prices[_CUTOFF]
    for m in range(types):
        cutoff[m] = _CANDIDATE_SHARE * duals[m] if capacity[m] > 0 else np.inf
    for last_round in (False, True):
        candidates = _find_candidates(weights, cutoff, turn, work)
        classes = _merge(weights, candidates, work)
        if barred:
            _add_outbidder(classes, barred, work)
        _plant_trees(capacity, classes + (barred > 0), work)
        for step in range(types):
            _fill((turn + step) % types, capacity, work)
        enough = True
        for m in range(types):
            if capacity[m] > 0 and price[m] < cutoff[m]:
                cutoff[m], enough = price[m], False
        # More candidates can only raise the duals, so no third round is ever needed.
        if enough or last_round:
            break

    for m in range(types):
        if capacity[m] > 0:
            duals[m] = price[m]
    for row in range(len(weights)):
        chosen[row] = UNMATCHED
    for candidate in range(candidates):
        chosen[work.candidates[candidate]] = _hand_out(work.class_of[candidate], types, work)


@inlined
def _find_candidates(weights: Floats, cutoff: Floats, turn: int, work: Workspace) -> int:
    rows, types = weights.shape
    count = 0
    first = turn % max(rows, 1)
    for start, stop in ((first, rows), (0, first)):
        for row in range(start, stop):
            near = False
            if types < LANES:
                for m in range(types):
                    near |= weights[np.uint64(row), m] > cutoff[m]
            else:
                # The last comparison overlaps the one before it, so that no type is left over.
                for m in range(0, types - LANES, LANES):
                    near |= any_greater(weights, row * types + m, cutoff, m)
                near |= any_greater(weights, (row + 1) * types - LANES, cutoff, types - LANES)
            work.candidates[np.uint64(count)] = row
            count += near
    return count


@inlined
def _merge(weights: Floats, candidates: int, work: Workspace) -> int:
    types = weights.shape[1]
    bits = weights.view(np.uint64)
    size = 2
    while size < 2 * candidates:
        size *= 2
    for bucket in range(size):
        work.buckets[bucket] = -1
    classes = 0
    for candidate in range(candidates):
        row = np.uint64(work.candidates[candidate])
        mixed = np.uint64(0)
        for m in range(types):
            mixed += bits[row, m] * np.uint64(2 * m + 1)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        bucket = int(mixed >> np.uint64(33)) & (size - 1)
        while True:
            found = work.buckets[bucket]
            if found < 0:
                found = work.buckets[bucket] = classes
                classes += 1
                work.supply[found] = 0
                for m in range(types):
                    work.class_weights[found, m] = weights[row, m] if weights[row, m] > 0.0 else _NEVER
                work.class_weights[found, types] = 0.0
                break
            same = True
            for m in range(types):
                same &= max(work.class_weights[np.uint64(found), m], 0.0) == max(weights[row, m], 0.0)
            if same:
                break
            bucket = (bucket + 1) & (size - 1)
        work.supply[found] += 1
        work.class_of[candidate] = found
    return classes


@inlined
def _add_outbidder(classes: int, supply: int, work: Workspace) -> None:
    types, highest = work.class_weights.shape[1] - 1, 0.0
    for each in range(classes):
        for m in range(types):
            highest = max(highest, work.class_weights[each, m])
    for m in range(types):
        work.class_weights[classes, m] = 2.0 * highest if highest > 0.0 else 1.0
    work.class_weights[classes, types], work.supply[classes] = 0.0, supply


@inlined
def _plant_trees(capacity: Ints, classes: int, work: Workspace) -> None:
    """Seat every class on the idle action. Class c gets seat c; an action's tree has its root at 2·start + 1."""
    idle, gains, actions = len(capacity), work.gains, work.actions
    seats = max(classes, 1)
    actions[_START, idle], actions[_SEATS, idle] = 0, seats
    work.prices[_PRICE, idle] = 0.0
    for m in range(idle + 1):
        gains[1, m] = _NEVER
    for each in range(classes):
        work.first_seat[each], work.next_seat[each] = each, -1
        work.seat_class[each], work.seat_flow[each], work.seat_action[each] = each, work.supply[each], idle
        for m in range(idle + 1):
            gains[classes + each, m] = work.class_weights[each, m]
    for node in range(classes - 1, 0, -1):
        _replay(gains, 0, node)

    for m in range(idle):
        count = min(capacity[m], classes)
        actions[_START, m], actions[_SEATS, m], actions[_FREE, m] = seats, count, seats
        work.prices[_PRICE, m] = 0.0
        for seat in range(seats, seats + count):
            work.next_seat[seat], work.seat_action[seat] = seat + 1, m
        for node in range(2 * seats + 1, 2 * (seats + count)):
            for other in range(idle + 1):
                gains[node, other] = _NEVER
        seats += count


@inlined
def _replay(gains: Floats, base: int, node: int) -> None:
    parent, left, right = gains[base + node], gains[base + 2 * node], gains[base + 2 * node + 1]
    for m in range(len(parent)):
        parent[m] = left[m] if left[m] > right[m] else right[m]


@inlined
def _update_seat(seat: int, work: Workspace) -> None:
    """Bring the tree up to date after a seat was taken or left."""
    action = work.seat_action[seat]
    start = work.actions[_START, action]
    node = work.actions[_SEATS, action] + seat - start
    leaf, weights = work.gains[2 * start + node], work.class_weights[work.seat_class[seat]]
    held = weights[action] if work.seat_flow[seat] > 0 else np.inf
    for m in range(len(leaf)):
        leaf[m] = weights[m] - held
    while node > 1:
        node //= 2
        _replay(work.gains, 2 * start, node)


@inlined
def _best_seat(giver: int, taker: int, work: Workspace) -> int:
    start, seats = work.actions[_START, giver], work.actions[_SEATS, giver]
    node = 1
    while node < seats:
        node = 2 * node + (work.gains[2 * (start + node) + 1, taker] > work.gains[2 * (start + node), taker])
    return int(start + node - seats)


@inlined
def _move(mover: int, taker: int, amount: int, work: Workspace) -> None:
    """Seat `amount` more of the class `mover` at the type `taker`."""
    target = work.first_seat[mover]
    while target >= 0 and work.seat_action[target] != taker:
        target = work.next_seat[target]
    if target >= 0:
        work.seat_flow[target] += amount
        return
    target = work.actions[_FREE, taker]
    work.actions[_FREE, taker] = work.next_seat[target]
    work.next_seat[target], work.first_seat[mover] = work.first_seat[mover], target
    work.seat_class[target], work.seat_flow[target] = mover, amount
    _update_seat(target, work)


@inlined
def _leave(seat: int, amount: int, idle: int, work: Workspace) -> None:
    work.seat_flow[seat] -= amount
    if work.seat_flow[seat] > 0:
        return
    _update_seat(seat, work)
    action, leaver = work.seat_action[seat], work.seat_class[seat]
    if action == idle:
        return
    before = work.first_seat[leaver]
    if before == seat:
        work.first_seat[leaver] = work.next_seat[seat]
    else:
        while work.next_seat[before] != seat:
            before = work.next_seat[before]
        work.next_seat[before] = work.next_seat[seat]
    work.next_seat[seat], work.actions[_FREE, action] = work.actions[_FREE, action], seat


@inlined
def _shortest_path(target: int, work: Workspace) -> tuple[int, bool]:
    """Dijkstra from `target` on reduced gains, and the prices that follow.

    Returns the last type on the path, and whether it refills from the idle action or is left with an empty instance.
    """
    actions, gains = work.actions, work.gains
    price, distance = work.prices[_PRICE], work.prices[_DISTANCE]
    idle = len(price) - 1
    for m in range(idle):
        distance[m], actions[_SETTLED, m] = np.inf, actions[_SEATS, m] == 0
    # The target's own price is whatever makes the best path tight. It counts as 0 until the path is known.
    price[target], distance[target] = 0.0, 0.0
    nearest, last, refills, total = target, target, False, np.inf
    while nearest >= 0:
        taker, reach = nearest, distance[nearest] + price[nearest]
        actions[_SETTLED, taker] = 1
        gain = gains[1, taker]
        if reach - max(gain, 0.0) < total:
            total, last, refills = reach - max(gain, 0.0), taker, gain > 0.0
        nearest, least = -1, total
        for giver in range(idle):
            if not actions[_SETTLED, giver]:
                through = reach - price[giver] - gains[2 * actions[_START, giver] + 1, taker]
                if through < distance[giver]:
                    distance[giver], actions[_TAKER, giver] = through, taker
                if distance[giver] < least:
                    nearest, least = giver, distance[giver]
    for m in range(idle):
        if actions[_SETTLED, m] and distance[m] < np.inf:
            price[m] = max(0.0, price[m] - (total - distance[m]))
    return last, refills


@inlined
def _fill(target: int, capacity: Ints, work: Workspace) -> None:
    idle, actions = len(capacity), work.actions
    room = capacity[target] if actions[_SEATS, target] > 0 else 0
    while room > 0:
        last, refills = _shortest_path(target, work)
        if last == target and not refills:
            return
        actions[_TAKER, idle] = last
        end = idle if refills else last
        amount, giver = room, end
        while giver != target:
            actions[_MOVER, giver] = _best_seat(giver, actions[_TAKER, giver], work)
            amount = min(amount, work.seat_flow[actions[_MOVER, giver]])
            giver = actions[_TAKER, giver]
        # Everyone leaves before anyone sits down, so that a full type has a seat free. A seat that is given away
        # meanwhile forgets its class, so from here on _MOVER holds the class.
        giver = end
        while giver != target:
            seat = actions[_MOVER, giver]
            actions[_MOVER, giver] = work.seat_class[seat]
            _leave(seat, amount, idle, work)
            giver = actions[_TAKER, giver]
        giver = end
        while giver != target:
            _move(actions[_MOVER, giver], actions[_TAKER, giver], amount, work)
            giver = actions[_TAKER, giver]
        room -= amount


@inlined
def _hand_out(owner: int, idle: int, work: Workspace) -> int:
    """Give one member of a class the next type that the class won. Its idle seat is last in its list."""
    seat = work.first_seat[owner]
    if work.seat_action[seat] == idle:
        return UNMATCHED
    work.seat_flow[seat] -= 1
    if work.seat_flow[seat] == 0:
        work.first_seat[owner] = work.next_seat[seat]
    return int(work.seat_action[seat])
