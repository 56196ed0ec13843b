"""The maximum-weight matching of sources to channel types (Zou et al., problem 14), with its dual variables.

It is a transportation problem with many rows (sources) and few columns (types), solved in three steps:

1. Only rows with a weight near the last call's duals are *candidates*. The new duals show whether that was enough.
2. Candidates with equal weights are merged into one *class*, whose *supply* is its number of rows.
3. Each type is filled along shortest augmenting paths (the successive shortest path method).

An *action* is a type or staying idle, and the idle action has the number `types`. An *arc* joins a class to an action,
and its *flow* is how many of the class's rows take that action. At first all rows are idle. A path runs over actions
only: at each step one action, the *giver*, hands rows to another, the *taker*. Each action keeps its arcs at the leaves
of a tournament tree, whose root holds the most that is gained by moving a row to each other action. So finding a path
takes no scan of the rows. During the search the duals are called *prices*.

A cap on the matches is one more class, which outbids all others for the instances beyond the cap. Each dual then
includes the price of the cap.

Positions in the hottest loops are cast to unsigned integers, which spares each access the test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from scheduler.jit.instructions import LANES, any_greater
from scheduler.jit.kernel import Floats, Ints, inlined, kernel

UNMATCHED = -1
# The weight of a pair that may not be matched, and the gain of a move that cannot be made.
_FORBIDDEN = -np.inf
# This marks an empty hash bucket, the end of a list of arcs, and the absence of a type.
_NONE = -1
# A row is a candidate if one of its weights is above this share of that type's last dual. Duals seldom fall by more
# from one slot to the next. When they do, the matching is solved a second time.
_CANDIDATE_SHARE = 0.88
# 2^64 divided by the golden ratio, the multiplier of Fibonacci hashing.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class Workspace(NamedTuple):
    """Memory for `match`, which allocates none."""

    candidates: Ints  # (rows,) the candidate rows
    class_of: Ints  # (rows,) each candidate's class
    buckets: Ints  # the hash table from a row's weights to its class
    class_weights: Floats  # (rows, types + 1) each class's weight on each action
    supply: Ints  # (rows,) how many rows each class has
    first_arc: Ints  # (rows,) the head of each class's linked list of arcs
    next_arc: Ints  # (arcs,) the links of those lists, and of each type's list of free arcs
    arc_class: Ints  # (arcs,)
    arc_flow: Ints  # (arcs,)
    arc_action: Ints  # (arcs,)
    # (2·arcs, types + 1) the tournament trees. An action with n arcs, the first of which is a, has its node i in row
    # 2·a + i. Node 1 is the root, node i has the children 2·i and 2·i + 1, and the leaves are the nodes from n on.
    gains: Floats
    actions: Ints  # (6, types + 1) integers for each action, in the rows that are named below
    prices: Floats  # (3, types + 1) floats for each action, likewise


# The rows of `Workspace.actions`.
_ARCS_START = 0  # the action's first arc; its arcs are consecutive
_ARC_COUNT = 1
_FREE_ARC = 2  # the head of its list of free arcs
_TAKER = 3  # the action to which it gives rows on the shortest path
_SETTLED = 4  # 1 once Dijkstra's algorithm has its final distance
_MOVER = 5  # the arc, and later the class, whose rows it gives on that path
# The rows of `Workspace.prices`.
_PRICE = 0
_DISTANCE = 1  # in Dijkstra's algorithm
_CUTOFF = 2  # the weight above which a row is a candidate


def new_workspace(rows: int, types: int, instances: int) -> Workspace:
    """Room for up to `rows` sources, and `instances` instances of all types together."""
    rows += 1  # for the cap's class
    # Each class has an idle arc. A type has at most one arc for each of its instances, and for each class.
    arcs = rows + min(instances, rows * types) + 1
    return Workspace(
        candidates=np.empty(rows, np.int64),
        class_of=np.empty(rows, np.int64),
        buckets=np.empty(4 * rows + 2, np.int64),  # enough for the first power of two from 2·rows on
        class_weights=np.empty((rows, types + 1)),
        supply=np.empty(rows, np.int64),
        first_arc=np.empty(rows, np.int64),
        next_arc=np.empty(arcs, np.int64),
        arc_class=np.empty(arcs, np.int64),
        arc_flow=np.empty(arcs, np.int64),
        arc_action=np.empty(arcs, np.int64),
        gains=np.empty((2 * arcs, types + 1)),
        actions=np.empty((_MOVER + 1, types + 1), np.int64),
        prices=np.empty((_CUTOFF + 1, types + 1)),
    )


def max_weight_matching(weights: Floats, capacity: Ints, most: int | None = None) -> tuple[Ints, Floats]:
    """Match the rows of `weights` (rows, types) to types with `capacity` (types,), with at most `most` matches in all.

    Returns each row's type or UNMATCHED, and each type's dual.
    """
    weights = np.array(weights, np.float64, order="C")
    capacity = np.array(capacity, np.int64)
    if weights.ndim != 2 or capacity.shape != weights.shape[1:]:
        raise ValueError(f"expected weights (rows, types) and capacity (types,); got {weights.shape}, {capacity.shape}")
    chosen = np.empty(len(weights), np.int64)
    duals = np.zeros(len(capacity))
    instances = int(capacity.sum())
    beyond_cap = 0 if most is None else max(instances - most, 0)
    match(weights, capacity, beyond_cap, 0, duals, chosen, new_workspace(len(weights), len(capacity), instances))
    return chosen, duals


@kernel
def match(
    weights: Floats, capacity: Ints, beyond_cap: int, rotation: int, duals: Floats, chosen: Ints, work: Workspace
) -> None:
    """Fill `chosen` (rows,) with each row's type or UNMATCHED, so that the sum of the matched weights is greatest.

    `weights` (rows, types) must be contiguous, and a weight of 0 or less is never matched. `beyond_cap` instances, of
    whichever types, must stay idle. `rotation` ≥ 0 picks the row and the type that ties favour.

    `duals` (types,) holds any guess, which only affects speed and ties, and receives the largest optimal duals. Those
    of types without capacity are left as they are.
    """
    types = weights.shape[1]
    price = work.prices[_PRICE]
    cutoff = work.prices[_CUTOFF]
    for m in range(types):
        cutoff[m] = _CANDIDATE_SHARE * duals[m] if capacity[m] > 0 else np.inf
    for last_round in (False, True):
        candidates = _find_candidates(weights, cutoff, rotation, work)
        classes = _merge_into_classes(weights, candidates, work)
        if beyond_cap > 0:
            _add_cap_class(classes, beyond_cap, work)
            classes += 1
        _start_all_idle(capacity, classes, work)
        for step in range(types):
            _fill_type((rotation + step) % types, capacity, work)
        # If a price is below its cutoff, a row that was left out might have won.
        had_enough_candidates = True
        for m in range(types):
            if capacity[m] > 0 and price[m] < cutoff[m]:
                cutoff[m] = price[m]
                had_enough_candidates = False
        # More candidates can only raise the duals, so no third round is ever needed.
        if had_enough_candidates or last_round:
            break

    for m in range(types):
        if capacity[m] > 0:
            duals[m] = price[m]
    for row in range(len(weights)):
        chosen[row] = UNMATCHED
    for candidate in range(candidates):
        chosen[work.candidates[candidate]] = _take_won_type(work.class_of[candidate], types, work)


@inlined
def _find_candidates(weights: Floats, cutoff: Floats, rotation: int, work: Workspace) -> int:
    """List in `work.candidates` the rows with a weight above its type's `cutoff`, and return how many there are.

    The list starts at a row that depends on `rotation`, and wraps around. Earlier candidates win ties.
    """
    rows, types = weights.shape
    count = 0
    first = rotation % max(rows, 1)
    for start, stop in ((first, rows), (0, first)):
        for row in range(start, stop):
            is_candidate = False
            if types < LANES:
                for m in range(types):
                    is_candidate |= weights[np.uint64(row), m] > cutoff[m]
            else:
                # LANES types are compared at once. The last comparison overlaps the one before, so none is left over.
                for m in range(0, types - LANES, LANES):
                    is_candidate |= any_greater(weights, row * types + m, cutoff, m)
                is_candidate |= any_greater(weights, (row + 1) * types - LANES, cutoff, types - LANES)
            # Every row is written, and only a candidate is kept. That avoids a branch that could not be predicted.
            work.candidates[np.uint64(count)] = row
            count += is_candidate
    return count


@inlined
def _merge_into_classes(weights: Floats, candidates: int, work: Workspace) -> int:
    """Put candidates with equal weights into one class, and return the number of classes.

    It fills `class_of`, `class_weights` and `supply`, by way of a hash table with linear probing.
    """
    types = weights.shape[1]
    weight_bits = weights.view(np.uint64)
    # The table's size is a power of two, and it is at most half full.
    size = 2
    while size < 2 * candidates:
        size *= 2
    for bucket in range(size):
        work.buckets[bucket] = _NONE
    classes = 0
    for candidate in range(candidates):
        row = np.uint64(work.candidates[candidate])
        hashed = np.uint64(0)
        for m in range(types):
            hashed += weight_bits[row, m] * np.uint64(2 * m + 1)
        hashed = (hashed ^ (hashed >> np.uint64(32))) * np.uint64(_HASH_MULTIPLIER)
        bucket = int(hashed >> np.uint64(33)) & (size - 1)
        while True:
            found = work.buckets[bucket]
            if found < 0:
                # The bucket is empty, so this row starts a new class.
                found = classes
                classes += 1
                work.buckets[bucket] = found
                work.supply[found] = 0
                for m in range(types):
                    work.class_weights[found, m] = weights[row, m] if weights[row, m] > 0.0 else _FORBIDDEN
                work.class_weights[found, types] = 0.0
                break
            is_same = True
            for m in range(types):
                is_same &= max(work.class_weights[np.uint64(found), m], 0.0) == max(weights[row, m], 0.0)
            if is_same:
                break
            bucket = (bucket + 1) & (size - 1)
        work.supply[found] += 1
        work.class_of[candidate] = found
    return classes


@inlined
def _add_cap_class(classes: int, supply: int, work: Workspace) -> None:
    """After the `classes` real classes, add one of `supply` dummy rows whose weight beats all others on every type.

    Its rows always win, and so keep that many instances from being granted.
    """
    types = work.class_weights.shape[1] - 1
    highest = 0.0
    for each in range(classes):
        for m in range(types):
            highest = max(highest, work.class_weights[each, m])
    for m in range(types):
        work.class_weights[classes, m] = 2.0 * highest if highest > 0.0 else 1.0
    work.class_weights[classes, types] = 0.0
    work.supply[classes] = supply


@inlined
def _start_all_idle(capacity: Ints, classes: int, work: Workspace) -> None:
    """Set up the arcs, trees and prices for the empty matching, in which class c has all its rows on the idle arc c."""
    idle = len(capacity)
    gains = work.gains
    actions = work.actions
    arcs = max(classes, 1)
    actions[_ARCS_START, idle] = 0
    actions[_ARC_COUNT, idle] = arcs
    work.prices[_PRICE, idle] = 0.0
    # This root is overwritten below, unless there are no classes.
    for action in range(idle + 1):
        gains[1, action] = _FORBIDDEN
    for each in range(classes):
        work.first_arc[each] = each
        work.next_arc[each] = _NONE
        work.arc_class[each] = each
        work.arc_flow[each] = work.supply[each]
        work.arc_action[each] = idle
        for action in range(idle + 1):
            gains[classes + each, action] = work.class_weights[each, action]
    for node in range(classes - 1, 0, -1):
        _update_node(gains, 0, node)

    # Each type gets a list of free arcs, and an empty tree.
    for m in range(idle):
        count = min(capacity[m], classes)
        actions[_ARCS_START, m] = arcs
        actions[_ARC_COUNT, m] = count
        actions[_FREE_ARC, m] = arcs
        work.prices[_PRICE, m] = 0.0
        for arc in range(arcs, arcs + count):
            work.next_arc[arc] = arc + 1
            work.arc_action[arc] = m
        for node in range(2 * arcs + 1, 2 * (arcs + count)):
            for action in range(idle + 1):
                gains[node, action] = _FORBIDDEN
        arcs += count


@inlined
def _update_node(gains: Floats, base: int, node: int) -> None:
    """Set a node of the tree that starts at row `base` to the greater of its two children, for each action."""
    parent = gains[base + node]
    left = gains[base + 2 * node]
    right = gains[base + 2 * node + 1]
    for action in range(len(parent)):
        parent[action] = left[action] if left[action] > right[action] else right[action]


@inlined
def _update_tree(arc: int, work: Workspace) -> None:
    """Recompute an arc's leaf and all nodes above it, after the arc has got its first row or lost its last."""
    action = work.arc_action[arc]
    start = work.actions[_ARCS_START, action]
    node = work.actions[_ARC_COUNT, action] + arc - start
    leaf = work.gains[2 * start + node]
    weights = work.class_weights[work.arc_class[arc]]
    # An arc without flow has no row to move, and the infinity makes all its gains −inf.
    present_weight = weights[action] if work.arc_flow[arc] > 0 else np.inf
    for other in range(len(leaf)):
        leaf[other] = weights[other] - present_weight
    while node > 1:
        node //= 2
        _update_node(work.gains, 2 * start, node)


@inlined
def _best_arc(giver: int, taker: int, work: Workspace) -> int:
    """The arc of the action `giver` whose rows gain most by moving to `taker`. It follows the winners down the tree."""
    start = work.actions[_ARCS_START, giver]
    arcs = work.actions[_ARC_COUNT, giver]
    node = 1
    while node < arcs:
        right_wins = work.gains[2 * (start + node) + 1, taker] > work.gains[2 * (start + node), taker]
        # This addition stands for a branch, which the processor could not predict.
        node = 2 * node + right_wins
    return int(start + node - arcs)


@inlined
def _add_flow(moved_class: int, taker: int, amount: int, work: Workspace) -> None:
    """Give the type `taker` `amount` more rows of a class. A class that has no arc to that type gets a free one."""
    arc = work.first_arc[moved_class]
    while arc >= 0 and work.arc_action[arc] != taker:
        arc = work.next_arc[arc]
    if arc >= 0:
        work.arc_flow[arc] += amount
        return
    arc = work.actions[_FREE_ARC, taker]
    work.actions[_FREE_ARC, taker] = work.next_arc[arc]
    work.next_arc[arc] = work.first_arc[moved_class]
    work.first_arc[moved_class] = arc
    work.arc_class[arc] = moved_class
    work.arc_flow[arc] = amount
    _update_tree(arc, work)


@inlined
def _remove_flow(arc: int, amount: int, idle: int, work: Workspace) -> None:
    """Take `amount` rows off an arc. A type's arc that is then empty moves from its class's list to the free list."""
    work.arc_flow[arc] -= amount
    if work.arc_flow[arc] > 0:
        return
    _update_tree(arc, work)
    action = work.arc_action[arc]
    if action == idle:
        return
    owner = work.arc_class[arc]
    previous = work.first_arc[owner]
    if previous == arc:
        work.first_arc[owner] = work.next_arc[arc]
    else:
        while work.next_arc[previous] != arc:
            previous = work.next_arc[previous]
        work.next_arc[previous] = work.next_arc[arc]
    work.next_arc[arc] = work.actions[_FREE_ARC, action]
    work.actions[_FREE_ARC, action] = arc


@inlined
def _find_shortest_path(target: int, work: Workspace) -> tuple[int, bool]:
    """Find the best way to fill one more instance of the type `target`, and update the prices to match.

    The target takes a row from another type, which takes one from a third, and so on. The last type on the path either
    takes an idle row or is left with an empty instance. This is Dijkstra's algorithm on the reduced costs of those
    moves, which the prices keep at 0 or above. The path is left in the row _TAKER.

    Returns the last type on the path, and whether it takes an idle row.
    """
    actions = work.actions
    gains = work.gains
    price = work.prices[_PRICE]
    distance = work.prices[_DISTANCE]
    types = len(price) - 1
    for m in range(types):
        distance[m] = np.inf
        # A type without arcs has no rows to give.
        actions[_SETTLED, m] = actions[_ARC_COUNT, m] == 0
    # The target's own price is whatever makes the best path tight. It counts as 0 until the path is known.
    price[target] = 0.0
    distance[target] = 0.0
    shortest = np.inf  # the length of the best complete path so far
    last = target
    takes_idle_row = False
    nearest = target
    while nearest >= 0:
        taker = nearest
        actions[_SETTLED, taker] = 1
        length_if_left_empty = distance[taker] + price[taker]
        idle_gain = gains[1, taker]  # the root of the idle action's tree
        length = length_if_left_empty - max(idle_gain, 0.0)
        if length < shortest:
            shortest = length
            last = taker
            takes_idle_row = idle_gain > 0.0
        # Only a type that is nearer than the best complete path can lead to a better one.
        nearest = _NONE
        least_distance = shortest
        for giver in range(types):
            if not actions[_SETTLED, giver]:
                best_gain = gains[2 * actions[_ARCS_START, giver] + 1, taker]
                through_taker = length_if_left_empty - price[giver] - best_gain
                if through_taker < distance[giver]:
                    distance[giver] = through_taker
                    actions[_TAKER, giver] = taker
                if distance[giver] < least_distance:
                    nearest = giver
                    least_distance = distance[giver]
    for m in range(types):
        if actions[_SETTLED, m] and distance[m] < np.inf:
            price[m] = max(0.0, price[m] - (shortest - distance[m]))
    return last, takes_idle_row


@inlined
def _fill_type(target: int, capacity: Ints, work: Workspace) -> None:
    """Move rows to the type `target` along shortest paths, until it is full or no move gains anything."""
    idle = len(capacity)
    actions = work.actions
    room = capacity[target] if actions[_ARC_COUNT, target] > 0 else 0
    while room > 0:
        last, takes_idle_row = _find_shortest_path(target, work)
        if last == target and not takes_idle_row:
            return
        actions[_TAKER, idle] = last
        first_giver = idle if takes_idle_row else last

        # As many rows move at once as every arc on the path can give.
        amount = room
        giver = first_giver
        while giver != target:
            arc = _best_arc(giver, actions[_TAKER, giver], work)
            actions[_MOVER, giver] = arc
            amount = min(amount, work.arc_flow[arc])
            giver = actions[_TAKER, giver]
        # All flow is removed before any is added, so that a full type has a free arc. An arc that is freed may go to
        # another class meanwhile, so from here on _MOVER holds the class.
        giver = first_giver
        while giver != target:
            arc = actions[_MOVER, giver]
            actions[_MOVER, giver] = work.arc_class[arc]
            _remove_flow(arc, amount, idle, work)
            giver = actions[_TAKER, giver]
        giver = first_giver
        while giver != target:
            _add_flow(actions[_MOVER, giver], actions[_TAKER, giver], amount, work)
            giver = actions[_TAKER, giver]
        room -= amount


@inlined
def _take_won_type(row_class: int, idle: int, work: Workspace) -> int:
    """Use up one unit of a class's flow for one of its rows, and return that type, or UNMATCHED if none is left.

    The idle arc is the last in the class's list, so the rows that ask first get the types.
    """
    arc = work.first_arc[row_class]
    if work.arc_action[arc] == idle:
        return UNMATCHED
    work.arc_flow[arc] -= 1
    if work.arc_flow[arc] == 0:
        work.first_arc[row_class] = work.next_arc[arc]
    return int(work.arc_action[arc])
