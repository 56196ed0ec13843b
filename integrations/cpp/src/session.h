// The gateway's side of the protocol, with no I/O, clock or thread.
//
// A slot is *open* from its `submit` to its `collect`. An answer is *overdue* once its slot is no longer open.
// The session is in one of three states:
//
//   offline   There is no stream. Reports are merged as in a stall, and no answer is awaited.
//   flowing   Each report is sent as it comes.
//   stalled   More answers are overdue than the stream's *backlog* allows. Behind them every later one would be late
//             too, so reports are merged into one, which is sent when answers come again.
//
// All that the scheduler has yet to hear stands in three places: the held report, the played slots that are marked
// untold, and the sources whose ages are due. A new stream only fills these, so catching up is the usual path.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "ledger.h"
#include "swim/messages.h"

namespace swim {

// What was sent over the air in a slot.
struct Substitution {
  Slot slot = 0;
  std::vector<Grant> grants{};
};

struct Request {
  Report report;
  std::vector<Substitution> substitutions;
};

class Session {
 public:
  enum class State { offline, flowing, stalled };

  explicit Session(const Cell& cell) : ledger_(cell) {}

  // From the MAC, as in Gateway.
  Status submit(const Report& report);
  const Assignment& collect(Slot slot);
  Status substitute(Slot slot, const std::vector<Grant>& sent);
  void restart_slots();  // goes offline
  // Notes a report's slot before `submit`. True if it shows that the numbering has begun anew without a word.
  bool shows_new_numbering(Slot slot);
  void redefine(const Cell& cell) { ledger_.redefine(cell); }

  // From the stream. `theirs` are the scheduler's sources.
  void opened(const Members& theirs, std::size_t backlog);
  void answered(const Assignment& assignment);
  void answered_with_unknown();
  void closed();

  // The request to send now, if any, which then counts as sent. It is valid until the next call.
  const Request* next_request();

  [[nodiscard]] State state() const;
  [[nodiscard]] bool expects_answers() const { return !unanswered_.empty(); }
  [[nodiscard]] bool has_overdue() const { return is_overdue(0); }
  // Whether an answer for this open slot can still come.
  [[nodiscard]] bool awaits(Slot slot) const;
  [[nodiscard]] Members members() const { return ledger_.members(); }

 private:
  struct Played : Substitution {
    bool told = false;
  };

  [[nodiscard]] bool is_open(Slot slot) const;
  [[nodiscard]] bool is_overdue(std::size_t place) const;
  void collect_nothing();
  void record_played(Slot slot, const std::vector<Grant>& grants, bool told);
  void hold(const Report& report);
  void make_way_for(const Report& report);
  void forget_departed();
  void add_due_ages(Report& report);
  void add_untold(Request& request);

  Ledger ledger_;
  std::deque<Assignment> open_;  // by slot; each is late until its answer comes
  std::deque<Played> played_;    // the latest collected slots, by slot
  Assignment collected_;
  std::vector<Grant> spare_grants_;  // memory for the next open slot
  Slot last_stale_ = 0;
  int stale_in_a_row_ = 0;

  bool online_ = false;
  std::size_t backlog_ = 0;
  Slot grants_told_from_ = 0;  // of earlier slots, this stream may have been told only the ages
  std::deque<Slot> unanswered_;
  Report held_;
  bool holding_ = false;  // `held_` asks for a slot
  bool any_untold_ = false;
  bool lacks_ages_ = false;  // what is held would not by itself bring the scheduler's ages up to date
  Members ages_due_;
  Request request_;
};

}  // namespace swim
