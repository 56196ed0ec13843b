"""Loading records into the processor's cache some steps before a loop needs them. Nothing here changes a result.

One loop applies a report's outcomes (ACK, NACK or NOT_SENT). The other scores the *bidders*, the sources that may win a
grant in this slot, from the *index table* of precomputed scores by age. A large cell does not fit in the cache, and
both loops visit its sources in no order that the processor can predict. With 100,000 sources, each of the two saves
over a tenth of a slot: that for the outcomes in any cell, and that for the scores where each source is *learned alone*,
and so has its own success probabilities and its own row in the index table.
"""

import numpy as np

from scheduler.engine.estimators.links import is_learned_alone, link_of
from scheduler.engine.state.arrays import Estimators, Scratch
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.source_index import home_bucket, likely_row
from scheduler.jit.instructions import prefetch, prefetch_row
from scheduler.jit.kernel import Ids, inlined
from scheduler.model.messages import Outcome
from scheduler.policies.table import IndexTable, prefetch_scores

# Working through this many outcomes or bidders takes about as long as one fetch from memory.
_STEPS_PER_FETCH = 6
# The first fetch for an outcome starts this many outcomes before its turn, since it needs three fetches in a row.
OUTCOME_LEAD = 3 * _STEPS_PER_FETCH
_NACK = int(Outcome.NACK)


@inlined
def prefetch_for_outcomes(estimators: Estimators, source_ids: Ids, outcomes: Ids, place: int) -> None:
    """Start the fetches for the outcomes that come after `place`, which may be as low as −OUTCOME_LEAD.

    `place` is the position in the report's parallel lists `source_ids` and `outcomes` that is being applied. An outcome
    needs the hash bucket that gives its source's row, then the source's records, and then its link on the channel type
    of its newest grant. Each address comes from the fetch before, so the three run as a pipeline.
    """
    sources = estimators.sources
    samples = estimators.samples
    links = estimators.links
    grants = estimators.grants

    # `prefetch` fetches one element of an array, and `prefetch_row` a row. `home_bucket` is where an id's search
    # starts.
    later = place + OUTCOME_LEAD
    if later < len(source_ids):
        prefetch(sources.buckets, home_bucket(sources, source_ids[later]))

    later -= _STEPS_PER_FETCH
    if 0 <= later < len(source_ids):
        # `likely_row` guesses the row from that bucket alone. A wrong guess only wastes the fetches.
        row = likely_row(sources, source_ids[later])
        prefetch(sources.rows, row)
        prefetch(links.liveness, row)
        prefetch(links.failing, row)
        prefetch(grants.rows, row)
        prefetch(samples.rows, row)
        prefetch(samples.traffic_models, row)
        # A NACK also writes to the source's remembered NACKs and to its runs of failures.
        if outcomes[later] == _NACK:
            prefetch_row(grants.nacks, row)
            prefetch_row(links.runs, row)

    later -= _STEPS_PER_FETCH
    if 0 <= later < len(source_ids):
        row = likely_row(sources, source_ids[later])
        if row != NONE and grants.rows[row]["newest"] != NONE:
            success, evidence = link_of(sources, links, row)
            channel_type = grants.pool[grants.rows[row]["newest"]]["channel_type"]
            prefetch(success, channel_type)
            prefetch(evidence, channel_type)


@inlined
def prefetch_for_scores(estimators: Estimators, scratch: Scratch, table: IndexTable, place: int, bidders: int) -> None:
    """Start fetching the index table's entries for a bidder that comes after `place`, among so many `bidders`.

    `place` is the position in `scratch.bidders` that is being scored, and `bidders` is the length of that list.
    """
    row = scratch.bidders[min(place + _STEPS_PER_FETCH, bidders - 1)]
    table_row = int(np.int64(estimators.sources.rows[row]["table_row"]))
    prefetch_scores(table, table_row, scratch.age_reductions[row])
    if is_learned_alone(estimators.sources, row):
        prefetch_row(table.success, table_row)
        prefetch_row(estimators.links.own_success, row)
