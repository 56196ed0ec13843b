/* The scheduler's client for a MAC in C99 or C++14. docs/integration.md shows a whole gateway.
 *
 * Zero a struct before you fill it: 0 and NULL mean each field's default, and later releases add fields at the end.
 * Whatever a call is given stays the caller's, and is not looked at after the call. No exception leaves a call.
 * A call that does not return SWIM_OK has changed nothing, and writes the cause to `error` unless that is NULL.
 *
 * A gateway belongs to one thread at a time, the MAC's. Only swim_update and swim_take_snapshot may run concurrently
 * with it. On the socket, swim_submit, swim_collect and swim_substitute take no lock. They allocate nothing once the
 * gateway has seen its largest report and assignment, except at a failure, an update or a new stream.
 */
#ifndef SWIM_SWIM_H
#define SWIM_SWIM_H

/* NOLINTBEGIN(modernize-*) */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum swim_code {
  SWIM_OK = 0,
  /* A report or a substitution is bad, as in RejectionCode of scheduler.proto. */
  SWIM_MALFORMED = 1,
  SWIM_STALE_SLOT = 2,
  SWIM_UNKNOWN_SOURCE = 3,
  SWIM_UNKNOWN_GROUP = 4,
  SWIM_UNKNOWN_CHANNEL = 5,
  SWIM_LIMIT = 6,            /* also returned if the scheduler is past one of its size limits */
  SWIM_INVALID_ARGUMENT = 7, /* a cell, an option or a call is not acceptable */
  SWIM_UNAVAILABLE = 8,      /* the scheduler cannot be reached just now */
  SWIM_DENIED = 9,           /* the token or the socket's permissions refuse the caller */
  SWIM_TAKEN_OVER = 10,      /* another gateway has the cell; this is final */
  SWIM_UNIMPLEMENTED = 11,   /* this build of the library, or this scheduler, cannot do that */
  SWIM_INTERNAL = 12         /* such as no memory. After this from a slot's call, close the gateway */
} swim_code;

typedef struct swim_error {
  char message[512];
} swim_error;

/* The cell. Its fields are those of `Cell` in scheduler.proto, which gives their ranges and defaults. */

typedef struct swim_channel_type {
  const char* name;
  uint32_t count; /* the number of instances. Here 0 does not mean a default: it retires the type */
} swim_channel_type;

enum { SWIM_LEARN_AUTOMATIC = 0, SWIM_LEARN_OFF = 1, SWIM_LEARN_GROUP = 2, SWIM_LEARN_SOURCE = 3 };

typedef struct swim_group {
  const char* name;
  const uint64_t* source_ids; /* may be none: sources can join in a report */
  size_t source_count;
  const double* success; /* one for each channel type, or NULL to learn them */
  double weight;
  int learning;
  double sample_period; /* in slots */
  double age_limit;     /* in slots: the age that a source should not exceed */
  double limit_share;   /* the share of time that it may be above the limit */
} swim_group;

typedef struct swim_cell {
  const char* name;
  const swim_channel_type* channel_types; /* reports and grants name types and groups by their positions, from 0 */
  size_t channel_type_count;
  const swim_group* groups;
  size_t group_count;
  uint32_t max_grants;
  uint32_t candidates;
  const char* policy;
  double slot_duration; /* in seconds */
  uint32_t epoch_slots;
  double cost_step;
  const double* initial_costs; /* one for each channel type */
  uint32_t grant_expiry_slots;
  bool wait_for_refresh;
  const char* index_table;
} swim_cell;

typedef struct swim_options {
  const char* socket; /* the path of `serve --socket`. It is all that a gateway on the same machine needs */
  const char* target; /* HOST:PORT for gRPC, which swim::client has and swim::socket has not */
  /* For gRPC: paths of files, as in docs/operations.md. */
  const char* tls_ca;
  const char* tls_cert;
  const char* tls_key;
  const char* token_file;
  bool allow_plaintext;
  /* Gets a line when the scheduler is lost or back. It is called on the gateway's own thread. */
  void (*log)(void* context, const char* line);
  void* log_context;
} swim_options;

/* A slot. The fields are those of `Report` and `Assignment` in scheduler.proto. */

enum { SWIM_ACK = 1, SWIM_NACK = 2, SWIM_NOT_SENT = 3 };

typedef struct swim_outcome {
  uint64_t slot; /* of the transmission */
  uint64_t source;
  int result;
  uint64_t sample_age;   /* in slots, when it was sent. Read if the report `has_sample_ages` */
  uint32_t channel_type; /* read if the report `has_channel_types` */
} swim_outcome;

typedef struct swim_age {
  uint64_t source;
  uint64_t age;
} swim_age;

typedef struct swim_join {
  uint64_t source;
  uint32_t group;
} swim_join;

typedef struct swim_instance {
  uint32_t channel_type;
  uint32_t instance;
} swim_instance;

typedef struct swim_report {
  uint64_t slot; /* it must rise, and may skip */
  const uint64_t* leaves;
  size_t leave_count;
  const swim_join* joins;
  size_t join_count;
  const swim_outcome* outcomes;
  size_t outcome_count;
  bool has_sample_ages;
  bool has_channel_types; /* the outcomes then count even without a grant of the scheduler's */
  const swim_age* ages;
  size_t age_count;
  bool has_ages_slot;
  uint64_t ages_slot;
  const uint64_t* quality_source_ids;
  size_t quality_source_count;
  const float* quality; /* for each of those sources a value for each channel type; NaN where there is none */
  bool has_quality_slot;
  uint64_t quality_slot;
  /* For this slot alone: */
  const uint64_t* empty_source_ids;
  size_t empty_source_count;
  bool has_usable;
  const swim_instance* usable;
  size_t usable_count;
  bool has_max_grants;
  uint32_t max_grants;
  /* The length of a row of `quality`. 0 means the channel types of swim_open, whatever swim_update has added since. */
  size_t quality_per_source;
} swim_report;

typedef struct swim_grant {
  uint64_t source;
  uint32_t channel_type;
  uint32_t instance;
} swim_grant;

/* Its lists are the gateway's, and valid until the next swim_collect. */
typedef struct swim_assignment {
  uint64_t slot;
  bool late;                /* no answer came in time, so the lists are empty: the MAC's own scheduler must act */
  const swim_grant* grants; /* by falling worth */
  size_t grant_count;
  const uint64_t* candidate_source_ids; /* the sources of highest worth, granted or not, best first */
  size_t candidate_count;
  const float* worths;         /* for each candidate a worth for each channel type, where 0 forbids it */
  size_t worths_per_candidate; /* the length of those rows, which grows when swim_update adds a type */
} swim_assignment;

typedef struct swim_gateway swim_gateway;

/* Starts a thread that connects, and that creates or corrects the cell. It inherits the caller's priority and cores. */
swim_code swim_open(const swim_cell* cell, const swim_options* options, swim_gateway** gateway, swim_error* error);
/* Ends the stream and frees the gateway, which may be NULL. The cell stays on the scheduler. */
void swim_close(swim_gateway* gateway);
/* Returns SWIM_OK if the scheduler is connected, or connects within the timeout, and otherwise the reason why not. */
swim_code swim_connection(swim_gateway* gateway, int64_t timeout_ns, swim_error* error);

/* Sends a report, or holds its contents until they can be sent. Never waits. */
swim_code swim_submit(swim_gateway* gateway, const swim_report* report, swim_error* error);
/* Waits at most `timeout_ns`, and only while an answer can still come. A slot that was not submitted is late. */
swim_assignment swim_collect(swim_gateway* gateway, uint64_t slot, int64_t timeout_ns);
/* Says what was really sent in a collected slot, if that was not the assignment. Never waits. */
swim_code swim_substitute(swim_gateway* gateway, uint64_t slot, const swim_grant* sent, size_t count,
                          swim_error* error);
/* Lets the next report have any slot number. Ages carry over, and a few slots will be late. */
swim_code swim_restart_slots(swim_gateway* gateway, swim_error* error);

/* Changes the definition and keeps the sources. Groups and types may be added at the end. Waits for the scheduler. */
swim_code swim_update(swim_gateway* gateway, const swim_cell* cell, swim_error* error);

typedef struct swim_source {
  uint64_t id;
  uint32_t group;
  uint64_t age;
  bool dead;
} swim_source;

/* The fields are those of GetSnapshotResponse in scheduler.proto. */
typedef struct swim_snapshot {
  const double* dual_costs;
  size_t channel_type_count;
  const swim_source* sources;
  size_t source_count;
  const float* estimates;
  const float* trials;
  size_t estimate_count;
} swim_snapshot;

/* Waits for the scheduler, and needs gRPC. The snapshot is valid while `use` runs. */
swim_code swim_take_snapshot(swim_gateway* gateway, void (*use)(void* context, const swim_snapshot* snapshot),
                             void* context, swim_error* error);

/* Converts wrapping frame and slot counters to rising slot numbers, as swim::SlotUnwrapper does. Only
 * swim_unwrapper_new allocates. */
typedef struct swim_unwrapper swim_unwrapper;

/* Returns NULL unless there are at least 1 slot a frame and 2 frames. LTE has 10 and 1024. */
swim_unwrapper* swim_unwrapper_new(uint32_t slots_per_frame, uint32_t frames);
void swim_unwrapper_free(swim_unwrapper* unwrapper);
/* The number of the present slot. False for a reading that is out of range, repeats, or jumps without being confirmed.
 */
bool swim_unwrapper_advance(swim_unwrapper* unwrapper, uint32_t frame, uint32_t slot, uint64_t* number);
/* The number of a slot within half a wrap of the present one, such as an outcome's. */
bool swim_unwrapper_nearest(const swim_unwrapper* unwrapper, uint32_t frame, uint32_t slot, uint64_t* number);

#ifdef __cplusplus
}
#endif
/* NOLINTEND(modernize-*) */

#endif
