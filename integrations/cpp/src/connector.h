// All of a gateway's work that may block: defining the cell, and opening and closing streams, on a thread of its own.
//
// That thread and the MAC's thread share one Connection, and only one of them owns it at a time. The connector opens it
// and *hands it over*. The MAC's thread uses it until it fails, and *hands it back*. An atomic flag says who owns it,
// so the MAC's thread takes no lock.
#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

#include "descriptors.h"
#include "grpc_client.h"
#include "ledger.h"
#include "stream.h"
#include "swim/gateway.h"
#include "wire.h"

namespace swim {

// A stream, and what the two threads tell each other as they pass it between them.
struct Connection {
  std::unique_ptr<Stream> stream{};
  // The scheduler's sources when the connection is handed over, and the gateway's when it is handed back.
  Members members{};
  // The reason why it was handed back. It is good if nothing went wrong, as when the numbering restarts.
  Status end{};
  // Whether the stream is opened with `restart_slots`, because the scheduler may expect other slot numbers. The flag is
  // avoided otherwise: it hides the length of an outage from the scheduler, which then loses the sampling phase of
  // every periodic source.
  bool restarts_slots = true;
};

// Keeps a stream to the scheduler open. connector.cc describes each method.
class Connector {
 public:
  Connector(Cell cell, Options options);
  ~Connector();
  Connector(const Connector&) = delete;
  Connector& operator=(const Connector&) = delete;

  // These three are for the MAC's thread, and never wait. `connection` is null unless it has been handed over.
  Connection* connection() { return handed_over_.load(std::memory_order_acquire) ? &connection_ : nullptr; }
  void hand_back();
  std::unique_ptr<Cell> take_update();

  // These three may block.
  Status wait_for_connection(Clock::time_point deadline);
  Status update(const Cell& cell);
  Status snapshot(Snapshot& snapshot);

 private:
  void run();
  Status connect();
  Status connect_on_socket();
  Status create_or_correct_cell(Members& scheduler_members, bool holds_stream);
  Status open_stream(std::string definition = {});
  Status send_opening(Stream& stream, const wire::Opening& opening);
  void hand_over();
  void note_failure(const Status& failure);
  void log(const std::string& message) const noexcept;
  void pause(Clock::duration time);

  const Options options_;
  const std::string name_;
  const std::uint64_t gateway_id_;
  const std::unique_ptr<GrpcClient> client_;  // null if all goes over the socket

  Connection connection_;
  std::atomic<bool> handed_over_ = false;
  std::atomic<bool> stopping_ = false;
  WakeUp stop_wake_up_;         // signalled by the destructor, and never cleared
  WakeUp wake_up_;              // signalled after the MAC's thread changes either flag above
  bool has_held_cell_ = false;  // whether a stream of this gateway has held the cell

  // This guards `cell_`. It is held until the scheduler has the definition, so that a reconnection cannot overwrite a
  // concurrent update with the older one.
  std::mutex definition_mutex_;
  Cell cell_;
  std::atomic<Cell*> pending_update_ = nullptr;  // an owning pointer to the definition that the MAC has yet to take

  std::mutex failure_mutex_;  // guards `failure_`
  Status failure_;            // why there is no connection
  std::condition_variable state_changed_;

  std::thread thread_;
};

}  // namespace swim
