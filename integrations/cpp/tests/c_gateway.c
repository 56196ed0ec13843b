/* A MAC in C99 and C++14, on the socket alone. It counts what its own thread allocates in 100,000 warm slots, which
 * have all that a real one's do: churn, measurements, restrictions, substitutions, late answers and stalls. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <swim/swim.h>
#include <unistd.h>

enum { TYPES = 4, SOURCES = 100, MAX_GRANTS = 6, AHEAD = 2, WARM = 1000, SLOTS = 100000, SLOT_US = 500 };
static const int64_t timeout_ns = 60000000000;

static __thread long allocations;

#ifndef __cplusplus
void* __libc_malloc(size_t size);
void* __libc_memalign(size_t alignment, size_t size);

/* The C++ runtime's operator new ends in one of these. */
void* malloc(size_t size) {
  ++allocations;
  return __libc_malloc(size);
}

void* aligned_alloc(size_t alignment, size_t size) {
  ++allocations;
  return __libc_memalign(alignment, size);
}
#endif

static swim_error error;
static uint64_t ids[SOURCES];
static swim_outcome outcomes[MAX_GRANTS];
static size_t outcome_count;

static void require(swim_code code) {
  if (code == SWIM_OK) return;
  fprintf(stderr, "%s\n", error.message);
  abort();
}

static bool one_in(long count) { return random() % count == 0; }

static void submit_report(swim_gateway* gateway, uint64_t slot) {
  static float quality[SOURCES * TYPES];
  static const swim_instance usable[] = {{0, 0}, {1, 1}, {3, 0}};
  swim_report report;
  memset(&report, 0, sizeof report);
  report.slot = slot;
  report.outcomes = outcomes;
  report.outcome_count = outcome_count;
  const uint64_t left = ids[slot % SOURCES];
  const swim_join joined = {SOURCES + slot, 0};
  if (one_in(20)) {
    ids[slot % SOURCES] = joined.source;
    report.leaves = &left;
    report.joins = &joined;
    report.leave_count = 1;
    report.join_count = 1;
  }
  report.quality_source_ids = ids;
  report.empty_source_ids = ids;
  report.quality = quality;
  report.quality_source_count = one_in(10) ? (size_t)random() % SOURCES : 0;
  report.empty_source_count = (size_t)random() % 4;
  report.has_usable = one_in(5);
  report.usable = usable;
  report.usable_count = 3;
  require(swim_submit(gateway, &report, &error));
}

/* Returns whether the scheduler decided the slot. */
static bool run_slot(swim_gateway* gateway, uint64_t slot) {
  const bool skips_waiting = slot % 5000 >= 4950;
  const swim_assignment answer = swim_collect(gateway, slot, skips_waiting ? 0 : timeout_ns);
  /* A gateway that is catching up does not wait, so the scheduler needs the slot's own length to catch up in. */
  if (answer.late && !skips_waiting) usleep(SLOT_US);
  swim_grant sent[MAX_GRANTS];
  outcome_count = answer.late ? (size_t)MAX_GRANTS : answer.grant_count;
  if (!answer.late && outcome_count > 0 && one_in(3)) --outcome_count; /* The MAC drops the last grant. */
  for (size_t i = 0; i < outcome_count; ++i) {
    const swim_grant own = {ids[(slot + i) % SOURCES], (uint32_t)i % TYPES, (uint32_t)i / TYPES};
    sent[i] = answer.late ? own : answer.grants[i];
    const swim_outcome outcome = {slot, sent[i].source, one_in(5) ? SWIM_NACK : SWIM_ACK, 0, 0};
    outcomes[i] = outcome;
  }
  if (outcome_count != answer.grant_count) require(swim_substitute(gateway, slot, sent, outcome_count, &error));
  return !answer.late && answer.candidate_count > 0;
}

int main(int argc, char** argv) {
  static const swim_channel_type types[TYPES] = {{"a", 2}, {"b", 2}, {"c", 2}, {"d", 2}};
  static swim_group group;
  static swim_cell cell;
  static swim_options options;
  for (uint64_t i = 0; i < SOURCES; ++i) ids[i] = i;
  cell.name = "c";
  group.name = "c";
  group.source_ids = ids;
  group.source_count = SOURCES;
  cell.channel_types = types;
  cell.channel_type_count = TYPES;
  cell.groups = &group;
  cell.group_count = 1;
  cell.max_grants = MAX_GRANTS;
  cell.candidates = 16;
  options.socket = argv[argc - 1];
  swim_gateway* gateway = NULL;
  require(swim_open(&cell, &options, &gateway, &error));
  require(swim_connection(gateway, timeout_ns, &error));

  long cold = 0;
  long decided = 0;
  for (uint64_t slot = 0; slot < WARM + SLOTS; ++slot) {
    if (slot == WARM) cold = allocations;
    submit_report(gateway, slot);
    if (slot < AHEAD) continue;
    const bool was_decided = run_slot(gateway, slot - AHEAD);
    if (was_decided && slot >= WARM) ++decided;
  }
  const long warm = allocations - cold;
  printf("%ld allocations before, and %ld in %d warm slots, of which %ld were decided\n", cold, warm, SLOTS, decided);
  swim_close(gateway);
  return cold > 0 && warm == 0 && decided > SLOTS * 9 / 10 ? 0 : 1;
}
