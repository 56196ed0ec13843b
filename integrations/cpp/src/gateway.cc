// Moves bytes between the Session, which is the protocol without I/O, and the stream that the Connector has opened on
// its own thread. All of this runs on the MAC's thread.
//
// The scheduler's *answer* is its assignment for a slot. It is *overdue* once the MAC has collected the slot without
// it. While too many answers are overdue the session is *stalled*, and *holds* new reports back.
#include "swim/gateway.h"

#include <optional>
#include <utility>

#include "connector.h"
#include "session.h"
#include "wire.h"

namespace swim {
namespace {

// A stream is abandoned when an answer is overdue and nothing arrives for this long. The socket has no keepalive pings
// that would detect a frozen scheduler.
constexpr std::chrono::seconds kMaxSilence{4};
// The room that is reserved for an encoded request, so that a slot need not allocate.
constexpr std::size_t kReservedRequestBytes = std::size_t{1} << 20U;

}  // namespace

// The gateway's implementation, which the public header hides.
class Gateway::Parts {
 public:
  Parts(Cell cell, Options options) : session(cell), connector(std::move(cell), std::move(options)) {
    unsent_.reserve(kReservedRequestBytes);
    response_.assignment.grants.reserve(kReservedEntries);
    response_.assignment.candidate_source_ids.reserve(kReservedEntries);
    response_.assignment.worths.reserve(kReservedEntries);
  }

  // Gives the session the cell's new definition, if another thread has updated it.
  void adopt_update() {
    if (const auto cell = connector.take_update()) session.set_cell(*cell);
  }

  // Starts using a new connection, if there is none at present and the connector has one ready.
  void adopt_connection() {
    if (connection_ != nullptr) return;
    connection_ = connector.connection();
    if (connection_ == nullptr) return;
    if (must_restart_slots_ && !connection_->restarts_slots) {
      // The numbering restarted while this stream was being opened, so another one must be opened with that flag.
      abandon_stream({});
      return;
    }
    const Stream& stream = *connection_->stream;
    session.begin_stream(connection_->members, stream.max_overdue(), stream.max_request_bytes());
  }

  // Restarts the numbering. Only a stream's first request can tell the scheduler so, hence the new stream.
  void restart_slots() {
    must_restart_slots_ = true;
    abandon_stream({});
    session.restart_numbering();
  }

  // Passes the responses that have arrived to the session, without waiting. Abandons a stream that has failed.
  void receive() {
    while (connection_ != nullptr) {
      Status end;
      const auto bytes = connection_->stream->receive(end);
      if (!bytes) {
        if (end.ok()) {
          abandon_if_silent();
        } else {
          abandon_stream(std::move(end));
        }
        return;
      }
      silent_since_.reset();
      wire::read_response(*bytes, response_);
      if (response_.kind == wire::Response::Kind::failure) {
        // A rejected report ends the stream too. It passed the local check, so the two sides disagree about the cell,
        // and a new stream brings the scheduler up to date.
        abandon_stream(response_.failure);
        return;
      }
      if (response_.kind == wire::Response::Kind::assignment) {
        must_restart_slots_ = false;  // The scheduler has accepted the present numbering.
        session.receive(response_.assignment);
      } else {
        session.receive_unknown();
      }
      if (!session.expects_answers()) return;
    }
  }

  // Sends the session's requests until it has no more, or the stream has no room. A request that found no room stays in
  // `unsent_` for the next call.
  void send() {
    while (connection_ != nullptr) {
      if (unsent_.empty()) {
        Request* request = session.take_request();
        if (Status failure = session.take_failure(); !failure.ok()) {
          abandon_stream(std::move(failure));
          return;
        }
        if (request == nullptr) return;
        encode(*request);
      }
      if (!connection_->stream->send(unsent_, unsent_tail_)) return;
      unsent_.clear();
    }
  }

  [[nodiscard]] bool stream_has_room() const { return unsent_.empty(); }

  // Receives and sends until the slot's answer has come, can no longer come, or the deadline has passed. What has
  // arrived already is read even if the deadline is past.
  void wait_for_answer(Slot slot, Clock::time_point deadline) {
    while (session.awaits_answer(slot)) {
      receive();
      send();
      if (!session.awaits_answer(slot)) return;
      if (!wait_readable(deadline, connection_->stream->descriptor())) return;
    }
  }

  // Takes the session offline and hands the connection back, with all that the connector needs to open the next one.
  // `end` is the reason, and is good if nothing went wrong.
  void abandon_stream(Status end) {
    if (connection_ == nullptr) return;
    session.end_stream();
    static_cast<void>(session.take_failure());  // A failure of this stream must not end the next one.
    connection_->members = session.members();
    if (end.code == "STALE_SLOT") must_restart_slots_ = true;
    connection_->restarts_slots = must_restart_slots_;
    connection_->end = std::move(end);
    connection_ = nullptr;
    unsent_.clear();
    silent_since_.reset();
    connector.hand_back();
  }

  Session session;
  Connector connector;

 private:
  // Encodes the request into `unsent_` and `unsent_tail_`. If it is too large for the stream, its measurements are left
  // out: they are the only part that can be lost without leaving the two sides in disagreement.
  void encode(Request& request) {
    unsent_tail_ = wire::write_request(request, unsent_);
    if (unsent_.size() + unsent_tail_.size() <= connection_->stream->max_request_bytes()) return;
    request.report.quality_source_ids.clear();
    request.report.quality.clear();
    unsent_.clear();
    unsent_tail_ = wire::write_request(request, unsent_);
  }

  // Abandons the stream if an answer is overdue and nothing has arrived for kMaxSilence.
  void abandon_if_silent() {
    if (!session.has_overdue()) return;
    const auto now = Clock::now();
    if (!silent_since_) silent_since_ = now;
    if (now - *silent_since_ > kMaxSilence)
      abandon_stream({"DEADLINE_EXCEEDED", "the scheduler has stopped answering"});
  }

  Connection* connection_ = nullptr;  // null while the connector's thread owns it
  // Whether the next stream must be opened with `restart_slots`, because the scheduler may expect other slot numbers.
  bool must_restart_slots_ = true;
  wire::Response response_;
  // An encoded request that is not sent yet. Its tail is the measurements, which stay in the session's memory.
  std::string unsent_;
  std::string_view unsent_tail_;
  std::optional<Clock::time_point> silent_since_;
};

Gateway::Gateway(Cell cell, Options options) : parts_(std::make_unique<Parts>(std::move(cell), std::move(options))) {}

Gateway::~Gateway() = default;

Status Gateway::submit(const Report& report) {
  parts_->adopt_update();
  parts_->adopt_connection();
  if (parts_->session.detect_restart(report.slot)) restart_slots();
  if (Status fault = parts_->session.submit(report, parts_->stream_has_room()); !fault.ok()) return fault;
  // Answers are otherwise read in `collect`. Here they may end the stall, so that this report is sent at once.
  if (parts_->session.state() == Session::State::stalled) parts_->receive();
  parts_->send();
  return {};
}

const Assignment& Gateway::collect(Slot slot, std::chrono::nanoseconds timeout) {
  parts_->wait_for_answer(slot, deadline_after(timeout));
  parts_->adopt_update();
  return parts_->session.collect(slot);
}

Status Gateway::substitute(Slot slot, const std::vector<Grant>& sent) {
  parts_->adopt_update();
  return parts_->session.substitute(slot, sent);
}

void Gateway::restart_slots() { parts_->restart_slots(); }

Status Gateway::connection(std::chrono::nanoseconds timeout) {
  parts_->adopt_update();
  parts_->adopt_connection();
  parts_->receive();
  parts_->send();
  return parts_->connector.wait_for_connection(deadline_after(timeout));
}

Status Gateway::update(const Cell& cell) { return parts_->connector.update(cell); }

Status Gateway::snapshot(Snapshot& snapshot) { return parts_->connector.snapshot(snapshot); }

}  // namespace swim
