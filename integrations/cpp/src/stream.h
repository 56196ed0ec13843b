// One Schedule stream, as bytes, on either transport. No call waits; only the destructor may.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "swim/messages.h"

namespace swim {

class Stream {
 public:
  Stream() = default;
  virtual ~Stream() = default;
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  // Sends both parts as one message. Returns false if there is no room now.
  // A failure shows in `receive`, after the messages that came before it.
  virtual bool send(std::string_view head, std::string_view tail) = 0;
  // The next message, valid until the next call. If there is none and none will come, it sets `end` to the cause.
  virtual std::optional<std::string_view> receive(Status& end) = 0;
  // After `receive` gave nothing, this becomes readable when it is worth calling again.
  [[nodiscard]] virtual int descriptor() const = 0;
  // How many overdue requests the scheduler works off within about a slot. Up to there, it is best to go on sending.
  [[nodiscard]] virtual std::size_t most_overdue() const = 0;
  [[nodiscard]] virtual std::size_t largest_request() const = 0;  // in bytes
};

// Throws std::invalid_argument if no socket can have this path.
void check_socket_path(const std::string& path);
std::unique_ptr<Stream> open_socket_stream(const std::string& path);

}  // namespace swim
