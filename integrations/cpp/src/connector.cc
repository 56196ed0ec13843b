// Keeps a stream to the scheduler open, on the connector's own thread. That thread *hands* each new connection *over*
// to the MAC's thread, which *hands it back* when it fails.
//
// A cell has one stream, and opening a new one *takes the cell over* from the gateway that had it. The calls are
// ordered so that the newer gateway wins. A cell's *members* are its sources, each with its group. A *refusal* is a
// failure that an immediate retry would meet again, such as a wrong token or a bad cell.
#include "connector.h"

#include <algorithm>
#include <random>
#include <stdexcept>
#include <system_error>
#include <utility>

namespace swim {
namespace {

using namespace std::chrono_literals;

// The pause before reconnecting. It is short, because every slot is late meanwhile.
constexpr auto kRetryPause = 50ms;
// The pause after a refusal, which will hardly be gone sooner.
constexpr auto kSlowRetryPause = 1s;
// How long the scheduler may take to answer a stream's first request.
constexpr auto kOpeningTimeout = 10s;
// The same if that request carries a definition. It is long enough to create the largest cell.
constexpr auto kDefiningTimeout = 120s;
// How long the thread sleeps at a time while the MAC has the connection. A wake-up ends it, so any long time serves.
constexpr auto kIdleWait = 1h;
// On the wire, a call with this gateway id is not checked against the gateway that holds the cell.
constexpr std::uint64_t kNoGatewayId = 0;

bool is_refusal(const Status& status) {
  constexpr std::array kRefusals{"ABORTED",           "FAILED_PRECONDITION", "INVALID_ARGUMENT", "LIMIT",
                                 "PERMISSION_DENIED", "RESOURCE_EXHAUSTED",  "UNAUTHENTICATED",  "UNIMPLEMENTED"};
  return std::find(kRefusals.begin(), kRefusals.end(), status.code) != kRefusals.end();
}

// A random number above 0, by which the scheduler tells this gateway from others.
std::uint64_t random_id() {
  std::random_device random;
  return std::uniform_int_distribution<std::uint64_t>(1)(random);
}

// Whether `list` begins with entries that have the names of `start`, in the same order.
template <typename Named>
bool starts_with_names(const std::vector<Named>& list, const std::vector<Named>& start) {
  return list.size() >= start.size() &&
         std::equal(start.begin(), start.end(), list.begin(), [](auto& a, auto& b) { return a.name == b.name; });
}

// The joins and leaves that would turn the scheduler's members into the gateway's. A change of group counts once.
std::size_t count_membership_changes(const Members& scheduler_members, const Members& members) {
  std::unordered_map<SourceId, std::uint32_t> scheduler_groups;
  for (const auto& [source, group] : scheduler_members) scheduler_groups[source] = group;
  // Each of the scheduler's sources counts as a change, unless it turns out to be in the right group.
  std::size_t changes = scheduler_groups.size();
  for (const auto& [source, group] : members) {
    const auto found = scheduler_groups.find(source);
    if (found == scheduler_groups.end()) {
      ++changes;
    } else if (found->second == group) {
      --changes;
    }
  }
  return changes;
}

// Whether a response shows that the server is of an older release, which ignores a definition in a first request. Such
// a server misses the cell's name in an update, which gives none, and otherwise misses the cell itself.
bool shows_definition_unsupported(const wire::Opening& opening, const Status& failure) {
  if (opening.only_updates) return failure.message.find("must name its cell") != std::string::npos;
  return failure.code == "NOT_FOUND";
}

}  // namespace

Connector::Connector(Cell cell, Options options)
    : options_(std::move(options)),
      name_(cell.name),
      gateway_id_(random_id()),
      client_(options_.target.empty() ? nullptr : new_grpc_client(options_, name_)),
      connection_{nullptr, members_of(cell)},
      cell_(std::move(cell)) {
  check_socket_path(options_.socket);
  if (!client_ && options_.socket.empty()) {
    throw std::invalid_argument(options_.target.empty() ? "give a socket or a target"
                                                        : "this library is built without gRPC; give a socket");
  }
  thread_ = std::thread([this] { run(); });
}

Connector::~Connector() {
  stopping_ = true;
  wake_up_.signal();
  stop_wake_up_.signal();
  if (client_) client_->cancel_calls();
  thread_.join();
  take_update();  // This frees a definition that the MAC never took.
}

// Returns the connection to the connector's thread, which closes its stream and opens a new one.
void Connector::hand_back() {
  handed_over_.store(false, std::memory_order_release);
  wake_up_.signal();
}

// Returns the new definition, once after each `update`, and otherwise null.
std::unique_ptr<Cell> Connector::take_update() {
  // The MAC calls this in every slot, and a load is cheaper than an exchange.
  if (pending_update_.load(std::memory_order_relaxed) == nullptr) return nullptr;
  return std::unique_ptr<Cell>(pending_update_.exchange(nullptr));
}

// Returns a good Status once the connection is handed over. Otherwise it returns the last failure, at the deadline or
// as soon as that failure is a refusal.
Status Connector::wait_for_connection(Clock::time_point deadline) {
  std::unique_lock lock(failure_mutex_);
  state_changed_.wait_until(lock, deadline, [this] { return handed_over_ || is_refusal(failure_); });
  if (handed_over_) return {};
  return failure_.ok() ? Status{"UNAVAILABLE", "not connected yet"} : failure_;
}

// Replaces the scheduler's definition, keeping its sources, and then leaves the new one for `take_update`.
Status Connector::update(const Cell& cell) try {
  const std::lock_guard lock(definition_mutex_);
  if (cell.name != name_ || !starts_with_names(cell.groups, cell_.groups)) {
    return {"INVALID_ARGUMENT", "the cell and its groups must keep their names and order, since reports rely on them"};
  }
  if (!starts_with_names(cell.channel_types, cell_.channel_types)) {
    return {"INVALID_ARGUMENT",
            "the channel types must keep their names and order; add new ones at the end, and set a count to 0 to "
            "retire one"};
  }
  const std::string definition = wire::definition(cell, {});
  Status status;
  if (client_) {
    std::string response;
    const std::string request = wire::update_cell_request(definition, /*keep_sources=*/true, gateway_id_);
    status = client_->call("UpdateCell", request, response);
  } else {
    // The socket has no calls, so the update travels as the first request of a stream of its own.
    wire::Opening opening;
    opening.gateway_id = gateway_id_;
    opening.definition = definition;
    opening.only_updates = true;
    status = send_opening(*open_socket_stream(options_.socket), opening);
  }
  if (!status.ok()) return status;
  cell_ = cell;
  // This frees an earlier definition that the MAC has not taken.
  const std::unique_ptr<Cell> superseded(pending_update_.exchange(std::make_unique<Cell>(cell).release()));
  return {};
} catch (const std::system_error& error) {
  return {"RESOURCE_EXHAUSTED", error.what()};  // The process is out of descriptors.
}

Status Connector::snapshot(Snapshot& snapshot) {
  if (!client_) return {"UNIMPLEMENTED", "a snapshot needs gRPC; link swim::client and give a target"};
  std::string response;
  const Status status = client_->call("GetSnapshot", wire::request_for(name_), response);
  return status.ok() ? wire::read_snapshot(response, snapshot) : status;
}

// The thread's loop: it connects, lends the connection to the MAC until it fails, pauses, and connects again. It ends
// when the gateway is closed or another gateway takes the cell over.
void Connector::run() {
  while (!stopping_) {
    Status failure = connect();
    if (failure.ok()) {
      hand_over();
      failure = connection_.end;
    }
    connection_.stream.reset();
    if (stopping_ || failure.ok()) continue;
    note_failure(failure);
    // Two gateways that both reconnected would take the cell from each other for ever.
    if (failure.code == "ABORTED") return;
    pause(is_refusal(failure) ? kSlowRetryPause : kRetryPause);
  }
}

// Opens the cell's stream, and makes the scheduler's definition match the gateway's, creating the cell if needed. On
// success `connection_` has the stream and the scheduler's members, which may still differ from the gateway's.
Status Connector::connect() try {
  if (!client_) return connect_on_socket();
  Members scheduler_members;
  // A new gateway corrects the cell before it opens its stream, so if its definition is refused, the old gateway is not
  // disturbed. A gateway that only reconnects opens its stream first, and is refused there if a newer gateway has the
  // cell. It defines the cell first only if the cell is gone.
  Status status = has_held_cell_ ? open_stream() : Status{"NOT_FOUND"};
  if (status.code == "NOT_FOUND") {
    status = create_or_correct_cell(scheduler_members, /*holds_stream=*/false);
    if (status.ok()) status = open_stream();
  }
  // Until the takeover, an older gateway could still change the definition and the sources, so check again.
  if (status.ok()) status = create_or_correct_cell(scheduler_members, /*holds_stream=*/true);
  if (status.ok()) connection_.members = std::move(scheduler_members);
  return status;
} catch (const std::exception& error) {
  return {"RESOURCE_EXHAUSTED", error.what()};  // The process is out of descriptors, threads or memory.
}

// Connects without gRPC. The stream's first request carries the definition, with the gateway's members as of the last
// handing back, so the scheduler then has exactly those.
Status Connector::connect_on_socket() {
  const std::lock_guard lock(definition_mutex_);
  return open_stream(wire::definition(cell_, connection_.members));
}

// Creates the cell on the scheduler, or updates it if it differs, and sets `scheduler_members` to the sources that it
// then has. Unless this gateway `holds_stream`, an older one may still be using the sources, so they are left alone.
// With the stream, they are replaced if they differ too much for the joins and leaves of one report.
Status Connector::create_or_correct_cell(Members& scheduler_members, bool holds_stream) {
  const std::lock_guard lock(definition_mutex_);
  std::string response;
  bool settings_match = false;
  const auto fetch_cell = [&] {
    const Status status = client_->call("GetCell", wire::request_for(name_), response);
    return status.ok() ? wire::read_cell(response, cell_, scheduler_members, settings_match) : status;
  };
  Status status = fetch_cell();
  if (status.code == "NOT_FOUND") {
    status = client_->call("CreateCell", wire::request_for(wire::definition(cell_, connection_.members)), response);
    return status.ok() ? fetch_cell() : status;
  }
  if (!status.ok()) return status;

  bool keep_sources = true;
  if (holds_stream) {
    const std::size_t changes = count_membership_changes(scheduler_members, connection_.members);
    keep_sources = changes <= batch_size(connection_.stream->max_request_bytes());
  }
  if (settings_match && keep_sources) return status;

  // Once this gateway has held the cell, the call carries its id, so that it is refused if a newer gateway has taken
  // over. Before that it carries none, because a new gateway must be able to correct a cell that an older one holds.
  const std::uint64_t gateway_id = has_held_cell_ ? gateway_id_ : kNoGatewayId;
  const std::string definition = wire::definition(cell_, keep_sources ? Members{} : connection_.members);
  status = client_->call("UpdateCell", wire::update_cell_request(definition, keep_sources, gateway_id), response);
  return status.ok() ? fetch_cell() : status;
}

// Opens the cell's stream, on the socket if there is one. A first opening takes the cell over, and a later one fails
// if another gateway has it. `definition` is an encoded Cell to send along, or empty.
Status Connector::open_stream(std::string definition) {
  connection_.stream = options_.socket.empty() ? client_->open_stream() : open_socket_stream(options_.socket);
  wire::Opening opening;
  opening.cell = name_;
  opening.gateway_id = gateway_id_;
  opening.resumes = has_held_cell_;
  opening.restart_slots = connection_.restarts_slots;
  opening.definition = std::move(definition);
  Status status = send_opening(*connection_.stream, opening);
  if (status.ok()) has_held_cell_ = true;
  return status;
}

// Sends a stream's first request, waits for the response, and returns whether the scheduler accepted it.
Status Connector::send_opening(Stream& stream, const wire::Opening& opening) {
  const bool has_definition = !opening.definition.empty();
  stream.send(wire::opening_request(opening), {});
  const auto deadline = deadline_after(has_definition ? kDefiningTimeout : kOpeningTimeout);
  Status end;
  while (!stopping_) {
    if (const auto bytes = stream.receive(end)) {
      wire::Response response;
      wire::read_response(*bytes, response);
      if (!has_definition) return response.failure;
      if (shows_definition_unsupported(opening, response.failure)) {
        return {"UNIMPLEMENTED", "this scheduler takes no cell on its socket; upgrade it, or give it the cell's file"};
      }
      // An older server that has the cell from a file opens the stream and ignores the definition. Its members are then
      // unknown, so it is taken to have none, and every source is sent as a join.
      if (!opening.only_updates && response.failure.ok() && !response.defined) connection_.members.clear();
      return response.failure;
    }
    if (!end.ok()) return end;
    if (!wait_readable(deadline, stream.descriptor(), stop_wake_up_.number())) break;
  }
  return {"DEADLINE_EXCEEDED", "the scheduler did not open the stream"};
}

// Hands the connection over to the MAC's thread, and sleeps until it is handed back or the gateway is closed.
void Connector::hand_over() {
  bool was_lost = false;
  {
    const std::lock_guard lock(failure_mutex_);
    was_lost = !failure_.ok();
    failure_ = {};
    handed_over_ = true;
  }
  state_changed_.notify_all();
  if (was_lost) log("is back on the scheduler");
  while (handed_over_ && !stopping_) {
    wait_readable(deadline_after(kIdleWait), wake_up_.number());
    wake_up_.clear();
  }
}

// Stores the failure for `wait_for_connection`. It is logged only if its code is new, so retries do not flood the log.
void Connector::note_failure(const Status& failure) {
  bool has_changed = false;
  {
    const std::lock_guard lock(failure_mutex_);
    has_changed = failure_.code != failure.code;
    failure_ = failure;
  }
  state_changed_.notify_all();
  if (has_changed) log("is without its scheduler: " + failure.code + ": " + failure.message);
}

void Connector::log(const std::string& message) const noexcept try {
  if (options_.log) options_.log("cell '" + name_ + "' " + message);
} catch (...) {
  return;  // An exception from the user's callback would end the MAC's process if it left this thread.
}

// Sleeps for this long, or until the gateway is closed.
void Connector::pause(Clock::duration time) {
  const auto deadline = deadline_after(time);
  while (!stopping_ && wait_readable(deadline, wake_up_.number())) wake_up_.clear();
}

}  // namespace swim
