// The gateway's side of the protocol as a state machine, with no I/O, clock or thread. docs/protocol.md has the rules.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "backlog.h"
#include "ledger.h"
#include "swim/messages.h"

namespace swim {

// One gateway's protocol state. It outlives the streams that carry its requests. It is not thread-safe. session.cc
// describes each method, and defines the terms.
class Session {
 public:
  enum class State {
    offline,  // There is no stream, so reports are held.
    flowing,  // Each report is sent at once.
    stalled,  // Too many answers are overdue, so reports are held until the scheduler catches up.
  };

  explicit Session(const Cell& cell);

  // Events from the MAC.
  Status submit(const Report& report, bool stream_has_room = true);
  const Assignment& collect(Slot slot);
  Status substitute(Slot slot, const std::vector<Grant>& sent);
  void restart_numbering();
  bool detect_restart(Slot slot);
  void set_cell(const Cell& cell) { ledger_.set_cell(cell); }

  // Events from the stream.
  void begin_stream(const Members& scheduler_members, std::size_t max_overdue, std::size_t max_request_bytes);
  void receive(const Assignment& answer);
  void receive_unknown();
  void end_stream();

  // The caller must act on what these two return.
  Request* take_request();
  Status take_failure();

  [[nodiscard]] State state() const;
  [[nodiscard]] bool expects_answers() const { return !unanswered_.empty(); }
  [[nodiscard]] bool has_overdue() const { return has_more_overdue_than(0); }
  [[nodiscard]] bool awaits_answer(Slot slot) const;
  [[nodiscard]] Members members() const { return ledger_.members(); }

 private:
  // An open slot's assignment, which is `late` until its answer comes, and the cap on grants that its report gave.
  struct OpenSlot : Assignment {
    std::optional<std::uint32_t> max_grants{};
  };

  [[nodiscard]] bool is_open(Slot slot) const;
  [[nodiscard]] bool has_more_overdue_than(std::size_t count) const;
  void open_slot(const Report& report);
  void close_oldest_slot();
  void fit_to_channel_types();
  void cap_grants();
  void list_grants_as_candidates();
  void prepare_request(const Report& report);
  void fail(Status failure);

  Ledger ledger_;
  Backlog backlog_{ledger_};
  NodePool pool_;
  std::pmr::deque<OpenSlot> open_slots_{pool_.get()};    // oldest first
  std::pmr::vector<OpenSlot> spare_slots_{pool_.get()};  // closed slots, whose lists' memory is reused
  OpenSlot collected_;                                   // what the last `collect` returned
  // The entries for which each open slot reserves room.
  std::size_t reserved_grants_ = 0;
  std::size_t reserved_candidates_ = 0;
  // The last slot number that the MAC gave, and the length of the run of rising stale numbers that ends with it.
  Slot last_given_slot_ = 0;
  int stale_run_length_ = 0;

  // The remaining members describe the current stream.
  bool has_stream_ = false;
  Status failure_;
  std::size_t max_overdue_ = 0;
  std::size_t slots_since_answer_ = 0;
  std::optional<Slot> last_sent_slot_;
  std::pmr::deque<Slot> unanswered_{pool_.get()};  // the slots that were sent, oldest first
  // The number and the constraints of the latest slot, if its report is held. The backlog has the rest of the report.
  ReusableReport held_;
  bool has_held_slot_ = false;
  // The request that `take_request` returns next.
  Request request_;
  bool has_request_ = false;
};

}  // namespace swim
