// The scheduler's client for a MAC. docs/cpp.md shows a whole gateway.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "swim/cell.h"
#include "swim/messages.h"

namespace swim {

struct Options {
  // The scheduler's gRPC address. If it is empty, or the library is built for the socket alone, all goes to `socket`.
  std::string target = "127.0.0.1:50051";
  std::string socket{};  // the path of `serve --socket`; with it, slots go there and not over gRPC

  // Paths of files. `tls_ca` turns TLS on; `tls_cert` and `tls_key` make it mutual.
  std::string tls_ca{};
  std::string tls_cert{};
  std::string tls_key{};
  std::string token_file{};
  bool allow_plaintext = false;  // needed for a target that is not loopback and has no TLS

  // Gets a line when the scheduler is lost, with the reason, and when it is back. It is called on the gateway's own
  // thread, and any exception that it throws is ignored.
  std::function<void(const std::string&)> log{};
};

// Schedules one cell. It connects in the background, and owns its cell: on each connection it creates or corrects it,
// and tells the scheduler the present sources and ages. It gives up only if another gateway takes the cell over.
//
// Call it from one thread at a time, the MAC's. Only `update` and `snapshot` may run concurrently with it.
// A call that returns a bad Status has changed nothing, except that stale slots count toward a new numbering.
class Gateway {
 public:
  // Throws std::invalid_argument if the options cannot work, as when a file cannot be read.
  explicit Gateway(Cell cell, Options options = {});
  // Ends the stream. The cell stays on the scheduler.
  ~Gateway();
  Gateway(const Gateway&) = delete;
  Gateway& operator=(const Gateway&) = delete;

  // Sends a report, or holds its contents until they can be sent. Never waits. Fails only for a bad report.
  Status submit(const Report& report);

  // The assignment of a submitted slot, valid until the next `collect`. Without a timeout it never waits; with one, it
  // waits only while an answer can still come. Earlier slots that were not collected count as having had no grants.
  const Assignment& collect(Slot slot, std::chrono::nanoseconds timeout = {});

  // Says what was really sent in a collected slot: the MAC's own grants after a late answer, or an assignment that it
  // changed. Never waits. Without this call, a late slot counts as having had no grants.
  Status substitute(Slot slot, const std::vector<Grant>& sent);

  // Lets the next report have any slot number, which then counts as the one after the last. Ages carry over, and
  // slots that were not collected are dropped. The stream is opened anew, so a few slots will be late.
  // `submit` does this by itself at the fifth stale slot in a row, if those rise.
  void restart_slots();

  // Returns a good Status if the scheduler is connected, and otherwise the reason why not; "ABORTED" is final. With a
  // timeout it waits for a connection, but returns at once if the scheduler refuses the cell or the token.
  Status connection(std::chrono::nanoseconds timeout = {});

  // Changes the definition, keeping the present sources. Waits for the scheduler. Groups and channel types may be
  // added at the end. Rows of worths then grow, and those of measurements may keep their old length.
  Status update(const Cell& cell);

  // Fetches dual costs, ages and estimates. Waits for the scheduler, and needs gRPC.
  Status snapshot(Snapshot& snapshot);

 private:
  class Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace swim
