// One Schedule stream that carries encoded messages, over gRPC or the Unix socket. Only the destructor may block.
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
  // Once `receive` has returned nothing, this descriptor becomes readable when a message or the end may have come.
  [[nodiscard]] virtual int descriptor() const = 0;
  // How many answers may be overdue, which means still missing after their slots were collected, before the gateway
  // holds its reports back. It is about as many requests as the scheduler works off within a slot.
  [[nodiscard]] virtual std::size_t max_overdue() const = 0;
  [[nodiscard]] virtual std::size_t max_request_bytes() const = 0;
};

// Throws std::invalid_argument if no socket can have this path.
void check_socket_path(const std::string& path);
std::unique_ptr<Stream> open_socket_stream(const std::string& path);

}  // namespace swim
