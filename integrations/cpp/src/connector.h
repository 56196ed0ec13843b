// All of a gateway's work that must wait: defining the cell, and opening and closing streams, on a thread of its own.
//
// That thread and the MAC's take turns at one Link. The connector opens it and hands it over; the MAC's thread uses it
// until it fails and hands it back. The turn is an atomic flag, so the MAC's thread takes no lock.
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

struct Link {
  std::unique_ptr<Stream> stream{};
  Members members{};  // the scheduler's when it is handed over, and the gateway's when it is handed back
  Status end{};       // why it was handed back; good if nothing went wrong
  // Whether the stream is opened with restart_slots. That squeezes an outage into one slot, which costs the scheduler
  // the phase of each periodic source, so it is only for a numbering that the scheduler does not know.
  bool restarts_slots = true;
};

class Connector {
 public:
  Connector(Cell cell, Options options);
  ~Connector();
  Connector(const Connector&) = delete;
  Connector& operator=(const Connector&) = delete;

  // For the MAC's thread. These never wait.
  Link* link() { return handed_over_.load(std::memory_order_acquire) ? &link_ : nullptr; }
  void hand_back();
  // The definition, once after each `update`.
  std::unique_ptr<Cell> take_update();

  // Good once the link is handed over. Until then the last failure, which is returned early if waiting will not help.
  Status wait_for_link(Clock::time_point deadline);
  Status update(const Cell& cell);
  Status snapshot(Snapshot& snapshot);

 private:
  void run();
  Status connect();
  Status connect_on_socket();
  Status define(Members& theirs, bool holding);
  Status open_stream(std::string definition = {});
  Status begin(Stream& stream, const wire::Opening& opening);
  void hand_over();
  void note_failure(const Status& failure);
  void log(const std::string& news) const noexcept;
  void pause(Clock::duration time);

  const Options options_;
  const std::string name_;
  const std::uint64_t gateway_id_;
  const std::unique_ptr<GrpcClient> client_;  // null if all goes over the socket

  Link link_;
  std::atomic<bool> handed_over_ = false;
  std::atomic<bool> stopping_ = false;
  Bell stop_bell_;         // rung for good when it stops
  Bell bell_;              // rung after the MAC's thread changes either flag
  bool had_cell_ = false;  // a stream of this gateway has held the cell

  std::mutex defining_;  // guards `cell_`, and is held while the scheduler's definition is set
  Cell cell_;
  std::atomic<Cell*> update_ = nullptr;  // owned

  std::mutex noting_;  // guards `failure_`
  Status failure_;
  std::condition_variable noted_;

  std::thread thread_;
};

}  // namespace swim
