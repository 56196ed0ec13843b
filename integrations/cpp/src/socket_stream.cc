// A Stream on the scheduler's Unix socket. Each packet is one message, sent and received on the caller's own thread.
#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <stdexcept>
#include <vector>

#include "descriptors.h"
#include "stream.h"

namespace swim {
namespace {

// A packet of this size holds an assignment of the most instances that a cell can have.
constexpr int kMaxPacketBytes = 2 << 20;
// Linux refuses a packet that is not at least this much smaller than the socket's send buffer.
constexpr int kPacketOverheadBytes = 32;
// The overdue answers that are allowed before reports are held. A held report can only be sent during the MAC's next
// call, and the server works off a queue this short sooner than that.
constexpr std::size_t kMaxOverdue = 8;

// The cast is safe, because `sendmsg` only reads the bytes.
iovec iovec_of(std::string_view bytes) { return {const_cast<char*>(bytes.data()), bytes.size()}; }

class SocketStream final : public Stream {
 public:
  // Connects at once. A failure to connect is reported by `receive`.
  explicit SocketStream(const std::string& path)
      : path_(path), socket_(::socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
    // The send buffer bounds a packet. Linux grants what net.core.wmem_max allows.
    ::setsockopt(descriptor(), SOL_SOCKET, SO_SNDBUF, &kMaxPacketBytes, sizeof kMaxPacketBytes);
    int granted = 0;
    socklen_t size = sizeof granted;
    ::getsockopt(descriptor(), SOL_SOCKET, SO_SNDBUF, &granted, &size);
    max_request_bytes_ = static_cast<std::size_t>(std::clamp(granted - kPacketOverheadBytes, 0, kMaxPacketBytes));
    sockaddr_un address{AF_UNIX, {}};
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    if (::connect(descriptor(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) fail(errno);
  }

  bool send(std::string_view head, std::string_view tail) override {
    std::array parts{iovec_of(head), iovec_of(tail)};
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    if (!failure_.ok()) return true;  // The message is dropped, and `receive` reports the failure.
    if (::sendmsg(descriptor(), &message, MSG_NOSIGNAL) >= 0) return true;
    if (errno == EAGAIN || errno == EINTR) return false;
    if (errno == EMSGSIZE) {
      fail_as_too_large(head.size() + tail.size());
    } else {
      fail(errno);
    }
    return true;
  }

  std::optional<std::string_view> receive(Status& end) override {
    // With MSG_TRUNC, the result is the packet's whole size even if the buffer was too small.
    ssize_t size = ::recv(descriptor(), packet_.data(), packet_.size(), MSG_TRUNC);
    // If the scheduler closed with requests unread, this error comes once, ahead of the packet that says why.
    if (size < 0 && errno == ECONNRESET) size = ::recv(descriptor(), packet_.data(), packet_.size(), MSG_TRUNC);
    if (size > kMaxPacketBytes) {
      fail_as_too_large(static_cast<std::size_t>(size));
    } else if (size > 0) {
      return std::string_view(packet_.data(), static_cast<std::size_t>(size));
    } else if (failure_.ok()) {
      const int error = size == 0 ? ECONNRESET : errno;  // A size of 0 means that the scheduler closed the socket.
      if (error != EAGAIN && error != EINTR) fail(error);
    }
    end = failure_;
    return std::nullopt;
  }

  [[nodiscard]] int descriptor() const override { return socket_.number(); }
  [[nodiscard]] std::size_t max_overdue() const override { return kMaxOverdue; }
  [[nodiscard]] std::size_t max_request_bytes() const override { return max_request_bytes_; }

 private:
  void fail(int error) {
    failure_ = {error == EACCES ? "PERMISSION_DENIED" : "UNAVAILABLE",
                "no scheduler answers at " + path_ + ": " + std::generic_category().message(error)};
  }

  void fail_as_too_large(std::size_t size) {
    failure_ = {"RESOURCE_EXHAUSTED", "a message of " + std::to_string(size) + " bytes does not fit a packet of " +
                                          path_ + "; send less at once, raise net.core.wmem_max, or use gRPC"};
  }

  std::string path_;
  Descriptor socket_;
  std::size_t max_request_bytes_ = 0;
  std::vector<char> packet_ = std::vector<char>(kMaxPacketBytes);
  Status failure_;
};

}  // namespace

void check_socket_path(const std::string& path) {
  constexpr auto kMaxPathBytes = sizeof sockaddr_un::sun_path - 1;
  if (path.size() > kMaxPathBytes) {
    throw std::invalid_argument(path + ": a socket's path has at most " + std::to_string(kMaxPathBytes) + " bytes");
  }
}

std::unique_ptr<Stream> open_socket_stream(const std::string& path) { return std::make_unique<SocketStream>(path); }

}  // namespace swim
