#include "connector.h"

#include <algorithm>
#include <random>
#include <stdexcept>
#include <system_error>
#include <utility>

namespace swim {
namespace {

using namespace std::chrono_literals;

constexpr auto kRetryPause = 50ms;
constexpr auto kRefusedPause = 1s;
constexpr auto kOpeningTimeout = 10s;
constexpr auto kDefiningTimeout = 120s;  // long enough to create the largest cell

// Trying again will not help until someone changes something.
bool is_refusal(const Status& status) {
  constexpr std::array kRefusals{"ABORTED",           "FAILED_PRECONDITION", "INVALID_ARGUMENT", "LIMIT",
                                 "PERMISSION_DENIED", "RESOURCE_EXHAUSTED",  "UNAUTHENTICATED",  "UNIMPLEMENTED"};
  return std::find(kRefusals.begin(), kRefusals.end(), status.code) != kRefusals.end();
}

std::uint64_t random_id() {
  std::random_device random;
  return std::uniform_int_distribution<std::uint64_t>(1)(random);
}

template <typename Named>
bool starts_with_names(const std::vector<Named>& list, const std::vector<Named>& start) {
  return list.size() >= start.size() &&
         std::equal(start.begin(), start.end(), list.begin(), [](auto& a, auto& b) { return a.name == b.name; });
}

std::size_t count_changes(const Members& theirs, const Members& ours) {
  std::unordered_map<SourceId, std::uint32_t> groups;
  for (const auto& [source, group] : theirs) groups[source] = group;
  std::size_t changes = groups.size();
  for (const auto& [source, group] : ours) {
    const auto found = groups.find(source);
    if (found == groups.end()) ++changes;
    if (found != groups.end() && found->second == group) --changes;
  }
  return changes;
}

}  // namespace

Connector::Connector(Cell cell, Options options)
    : options_(std::move(options)),
      name_(cell.name),
      gateway_id_(random_id()),
      client_(options_.target.empty() ? nullptr : new_grpc_client(options_, name_)),
      link_{nullptr, members_of(cell)},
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
  bell_.ring();
  stop_bell_.ring();
  if (client_) client_->cancel_calls();
  thread_.join();
  take_update();
}

void Connector::hand_back() {
  handed_over_.store(false, std::memory_order_release);
  bell_.ring();
}

std::unique_ptr<Cell> Connector::take_update() {
  return std::unique_ptr<Cell>(update_.load(std::memory_order_relaxed) != nullptr ? update_.exchange(nullptr)
                                                                                  : nullptr);
}

Status Connector::wait_for_link(Clock::time_point deadline) {
  std::unique_lock lock(noting_);
  noted_.wait_until(lock, deadline, [this] { return handed_over_ || is_refusal(failure_); });
  if (handed_over_) return {};
  return failure_.ok() ? Status{"UNAVAILABLE", "not connected yet"} : failure_;
}

Status Connector::update(const Cell& cell) try {
  const std::lock_guard lock(defining_);
  if (cell.name != name_ || !starts_with_names(cell.groups, cell_.groups)) {
    return {"INVALID_ARGUMENT", "the cell and its groups must keep their names and order, since reports rely on them"};
  }
  if (!starts_with_names(cell.channel_types, cell_.channel_types)) {
    return {"INVALID_ARGUMENT",
            "the channel types must keep their names and order; add new ones at the end, and set a count to 0 to "
            "retire one"};
  }
  std::string response;
  const std::string definition = wire::definition(cell, {});
  Status status = client_
                      ? client_->call("UpdateCell", wire::update_cell_request(definition, true, gateway_id_), response)
                      : begin(*open_socket_stream(options_.socket), {"", gateway_id_, false, false, definition, true});
  if (!status.ok()) return status;
  cell_ = cell;
  const std::unique_ptr<Cell> never_taken(update_.exchange(std::make_unique<Cell>(cell).release()));
  return {};
} catch (const std::system_error& error) {
  return {"RESOURCE_EXHAUSTED", error.what()};  // out of descriptors
}

Status Connector::snapshot(Snapshot& snapshot) {
  if (!client_) return {"UNIMPLEMENTED", "a snapshot needs gRPC; link swim::client and give a target"};
  std::string response;
  const Status status = client_->call("GetSnapshot", wire::request_for(name_), response);
  return status.ok() ? wire::read_snapshot(response, snapshot) : status;
}

void Connector::run() {
  while (!stopping_) {
    Status failure = connect();
    if (failure.ok()) {
      hand_over();
      failure = link_.end;
    }
    link_.stream.reset();
    if (stopping_ || failure.ok()) continue;
    note_failure(failure);
    // Two gateways that both reconnected would take the cell from each other for ever.
    if (failure.code == "ABORTED") return;
    pause(is_refusal(failure) ? kRefusedPause : kRetryPause);
  }
}

Status Connector::connect() try {
  if (!client_) return connect_on_socket();
  Members theirs;
  // A new gateway shows that its definition is accepted before it takes the cell. One that resumes changes nothing
  // before it knows that the cell is still its own, unless the cell is gone.
  Status status = had_cell_ ? open_stream() : Status{"NOT_FOUND"};
  if (status.code == "NOT_FOUND") {
    status = define(theirs, /*holding=*/false);
    if (status.ok()) status = open_stream();
  }
  // Only now are the sources final: until the takeover, the backlog of an older stream could change them.
  if (status.ok()) status = define(theirs, /*holding=*/true);
  if (status.ok()) link_.members = std::move(theirs);
  return status;
} catch (const std::exception& error) {
  return {"RESOURCE_EXHAUSTED", error.what()};  // out of descriptors, threads or memory
}

// The scheduler then has just the sources that the link was handed back with.
Status Connector::connect_on_socket() {
  const std::lock_guard lock(defining_);
  return open_stream(wire::definition(cell_, link_.members));
}

// Creates the cell or corrects its definition, and tells which sources the scheduler then has.
Status Connector::define(Members& theirs, bool holding) {
  const std::lock_guard lock(defining_);
  std::string response;
  bool same = false;
  const auto fetch = [&] {
    const Status status = client_->call("GetCell", wire::request_for(name_), response);
    return status.ok() ? wire::read_cell(response, cell_, theirs, same) : status;
  };
  Status status = fetch();
  const bool far_apart = holding && count_changes(theirs, link_.members) > instalment(link_.stream->largest_request());
  if (status.code == "NOT_FOUND") {
    status = client_->call("CreateCell", wire::request_for(wire::definition(cell_, link_.members)), response);
  } else if (status.ok() && (!same || far_apart)) {
    // With its id, a gateway cannot change a cell that another one holds. A new gateway is about to take the cell.
    const std::string ours = wire::definition(cell_, far_apart ? link_.members : Members{});
    status =
        client_->call("UpdateCell", wire::update_cell_request(ours, !far_apart, had_cell_ ? gateway_id_ : 0), response);
  } else {
    return status;
  }
  return status.ok() ? fetch() : status;
}

Status Connector::open_stream(std::string definition) {
  link_.stream = options_.socket.empty() ? client_->open_stream() : open_socket_stream(options_.socket);
  Status status = begin(*link_.stream, {name_, gateway_id_, had_cell_, link_.restarts_slots, std::move(definition)});
  had_cell_ |= status.ok();
  return status;
}

// Sends the first request, and waits for its answer.
Status Connector::begin(Stream& stream, const wire::Opening& opening) {
  const bool defines = !opening.definition.empty();
  stream.send(wire::opening_request(opening), {});
  Status end;
  for (const auto deadline = after(defines ? kDefiningTimeout : kOpeningTimeout); !stopping_;) {
    if (const auto bytes = stream.receive(end)) {
      wire::Response response;
      wire::read_response(*bytes, response);
      // An older scheduler misses the cell, or for an update its name.
      const bool unnamed = response.failure.message.find("must name its cell") != std::string::npos;
      if (defines && (opening.only_updates ? unnamed : response.failure.code == "NOT_FOUND")) {
        return {"UNIMPLEMENTED", "this scheduler takes no cell on its socket; upgrade it, or give it the cell's file"};
      }
      // An older scheduler has passed over the definition, and must be told of every source.
      if (defines && !opening.only_updates && response.failure.ok() && !response.defined) link_.members.clear();
      return response.failure;
    }
    if (!end.ok()) return end;
    if (!wait_readable(deadline, stream.descriptor(), stop_bell_.number())) break;
  }
  return {"DEADLINE_EXCEEDED", "the scheduler did not open the stream"};
}

// Returns when the link is handed back, or the gateway is closed.
void Connector::hand_over() {
  bool was_lost = false;
  {
    const std::lock_guard lock(noting_);
    was_lost = !std::exchange(failure_, {}).ok();
    handed_over_ = true;
  }
  noted_.notify_all();
  if (was_lost) log("is back on the scheduler");
  while (handed_over_ && !stopping_) {
    wait_readable(after(1h), bell_.number());
    bell_.clear();
  }
}

void Connector::note_failure(const Status& failure) {
  bool is_news = false;
  {
    const std::lock_guard lock(noting_);
    is_news = std::exchange(failure_, failure).code != failure.code;
  }
  noted_.notify_all();
  if (is_news) log("is without its scheduler: " + failure.code + ": " + failure.message);
}

void Connector::log(const std::string& news) const noexcept try {
  if (options_.log) options_.log("cell '" + name_ + "' " + news);
} catch (...) {
  return;  // on this thread it would end the MAC's process
}

void Connector::pause(Clock::duration time) {
  for (const auto deadline = after(time); !stopping_ && wait_readable(deadline, bell_.number());) bell_.clear();
}

}  // namespace swim
