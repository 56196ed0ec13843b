// The gateway's side of the protocol, with no I/O, clock or thread. docs/protocol.md has the rules.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "backlog.h"
#include "ledger.h"
#include "swim/messages.h"

namespace swim {

class Session {
 public:
  enum class State { offline, flowing, stalled };

  explicit Session(const Cell& cell);

  // From the MAC, as in Gateway. Unless the stream `has_room`, the report is held.
  Status submit(const Report& report, bool has_room = true);
  const Assignment& collect(Slot slot);
  Status substitute(Slot slot, const std::vector<Grant>& sent);
  void restart_slots();  // goes offline
  // Notes a report's slot before `submit`. True if it shows that the numbering has begun anew without a word.
  bool shows_new_numbering(Slot slot);
  void redefine(const Cell& cell) { ledger_.redefine(cell); }

  // From the stream. `theirs` are the scheduler's sources, and it bears `most_overdue` overdue answers.
  void opened(const Members& theirs, std::size_t most_overdue, std::size_t largest_request);
  void answered(const Assignment& assignment);
  void answered_with_unknown();
  void closed();

  // The request to send now, if any, which then counts as sent. Write it before any other call.
  Request* next_request();
  // Why it has gone offline by itself, if it has. The stream must then be given up.
  Status take_failure();

  [[nodiscard]] State state() const;
  [[nodiscard]] bool expects_answers() const { return !unanswered_.empty(); }
  [[nodiscard]] bool has_overdue() const { return is_overdue(0); }
  // Whether an answer for this open slot can still come.
  [[nodiscard]] bool awaits(Slot slot) const;
  [[nodiscard]] Members members() const { return ledger_.members(); }

 private:
  struct Open : Assignment {
    std::optional<std::uint32_t> max_grants{};
  };

  [[nodiscard]] bool is_open(Slot slot) const;
  [[nodiscard]] bool is_overdue(std::size_t place) const;
  void open(const Report& report);
  bool fit_to_types();
  void list_grants();
  void close_oldest();
  void prepare(const Report& report);
  void fail(Status failure);

  Ledger ledger_;
  Backlog backlog_{ledger_};
  Pool pool_;
  std::pmr::deque<Open> open_{pool_.get()};    // by slot; each is late until its answer comes
  std::pmr::vector<Open> spare_{pool_.get()};  // memory for the next open slots
  Open collected_;
  std::size_t usual_grants_ = 0;
  std::size_t usual_candidates_ = 0;
  Slot last_stale_ = 0;
  int stale_in_a_row_ = 0;

  bool online_ = false;
  Status failure_;
  std::size_t most_overdue_ = 0;
  std::size_t slots_since_answer_ = 0;
  std::optional<Slot> last_sent_;  // on this stream
  std::pmr::deque<Slot> unanswered_{pool_.get()};
  KeptReport held_;  // the latest slot, without its news
  bool holding_ = false;
  Request request_;
  bool prepared_ = false;
};

}  // namespace swim
