// Moves bytes between the Session and the Connector's stream, all on the MAC's thread.
#include "swim/gateway.h"

#include <optional>
#include <utility>

#include "connector.h"
#include "session.h"
#include "wire.h"

namespace swim {
namespace {

// A stream is given up when an answer is overdue and none comes for this long. A socket has no pings to do that.
constexpr std::chrono::seconds kLongestStall{4};
constexpr std::size_t kUsualBytes = std::size_t{1} << 20U;

}  // namespace

class Gateway::Parts {
 public:
  Parts(Cell cell, Options options) : session(cell), connector(std::move(cell), std::move(options)) {
    unsent_.reserve(kUsualBytes);
    response_.assignment.grants.reserve(kUsualEntries);
    response_.assignment.candidate_source_ids.reserve(kUsualEntries);
    response_.assignment.worths.reserve(kUsualEntries);
  }

  void adopt_update() {
    if (const auto cell = connector.take_update()) session.redefine(*cell);
  }

  // Takes what the connector has made ready.
  void adopt() {
    adopt_update();
    if (link_ != nullptr || (link_ = connector.link()) == nullptr) return;
    if (!numbering_is_known_ && !link_->restarts_slots) return drop({});  // it restarted while this was opened
    session.opened(link_->members, link_->stream->most_overdue(), link_->stream->largest_request());
  }

  void restart_slots() {
    numbering_is_known_ = false;
    drop({});
    session.restart_slots();
  }

  // Takes the answers that have come.
  void receive() {
    while (link_ != nullptr) {
      Status end;
      const auto bytes = link_->stream->receive(end);
      if (!bytes) return end.ok() ? watch_stall() : drop(std::move(end));
      stalled_since_.reset();
      wire::read_response(*bytes, response_);
      // A rejection ends the stream too. The two sides disagree about the cell, which a new stream mends.
      if (response_.kind == wire::Response::Kind::failure) return drop(response_.failure);
      if (response_.kind == wire::Response::Kind::assignment) {
        numbering_is_known_ = true;
        session.answered(response_.assignment);
      } else {
        session.answered_with_unknown();
      }
      if (!session.expects_answers()) return;
    }
  }

  void send() {
    while (link_ != nullptr) {
      if (unsent_.empty()) {
        Request* request = session.next_request();
        if (Status failure = session.take_failure(); !failure.ok()) return drop(std::move(failure));
        if (request == nullptr) return;
        write(*request);
      }
      if (!link_->stream->send(unsent_, unsent_tail_)) return;
      unsent_.clear();
    }
  }

  [[nodiscard]] bool has_room() const { return unsent_.empty(); }

  void wait_for(Slot slot, Clock::time_point deadline) {
    for (bool in_time = true; in_time && session.awaits(slot);) {
      receive();
      send();
      in_time = session.awaits(slot) && wait_readable(deadline, link_->stream->descriptor());
    }
  }

  void drop(Status end) {
    if (link_ == nullptr) return;
    session.closed();
    static_cast<void>(session.take_failure());
    link_->members = session.members();
    if (end.code == "STALE_SLOT") numbering_is_known_ = false;
    link_->restarts_slots = !numbering_is_known_;
    link_->end = std::move(end);
    link_ = nullptr;
    unsent_.clear();
    stalled_since_.reset();
    connector.hand_back();
  }

  Session session;
  Connector connector;

 private:
  // Measurements soon grow stale and new ones keep coming, so they give way.
  void write(Request& request) {
    unsent_tail_ = wire::write_request(request, unsent_);
    if (unsent_.size() + unsent_tail_.size() <= link_->stream->largest_request()) return;
    request.report.quality_source_ids.clear();
    request.report.quality.clear();
    unsent_.clear();
    unsent_tail_ = wire::write_request(request, unsent_);
  }

  void watch_stall() {
    if (!session.has_overdue()) return;
    const auto now = Clock::now();
    if (!stalled_since_) stalled_since_ = now;
    if (now - *stalled_since_ > kLongestStall) drop({"DEADLINE_EXCEEDED", "the scheduler has stopped answering"});
  }

  Link* link_ = nullptr;             // set exactly while the session is not offline
  bool numbering_is_known_ = false;  // to the scheduler
  wire::Response response_;
  std::string unsent_;            // a request for which the stream had no room, and
  std::string_view unsent_tail_;  // its end, which lies in the session
  std::optional<Clock::time_point> stalled_since_;
};

Gateway::Gateway(Cell cell, Options options) : parts_(std::make_unique<Parts>(std::move(cell), std::move(options))) {}

Gateway::~Gateway() = default;

Status Gateway::submit(const Report& report) {
  parts_->adopt();
  if (parts_->session.shows_new_numbering(report.slot)) restart_slots();
  if (Status fault = parts_->session.submit(report, parts_->has_room()); !fault.ok()) return fault;
  if (parts_->session.state() == Session::State::stalled) parts_->receive();
  parts_->send();
  return {};
}

const Assignment& Gateway::collect(Slot slot, std::chrono::nanoseconds timeout) {
  parts_->wait_for(slot, after(timeout));
  parts_->adopt_update();
  return parts_->session.collect(slot);
}

Status Gateway::substitute(Slot slot, const std::vector<Grant>& sent) {
  parts_->adopt_update();
  return parts_->session.substitute(slot, sent);
}

void Gateway::restart_slots() { parts_->restart_slots(); }

Status Gateway::connection(std::chrono::nanoseconds timeout) {
  parts_->adopt();
  parts_->receive();
  parts_->send();
  return parts_->connector.wait_for_link(after(timeout));
}

Status Gateway::update(const Cell& cell) { return parts_->connector.update(cell); }

Status Gateway::snapshot(Snapshot& snapshot) { return parts_->connector.snapshot(snapshot); }

}  // namespace swim
