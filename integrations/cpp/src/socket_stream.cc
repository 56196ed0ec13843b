// The slot socket: each packet is one message, sent and received on the caller's own thread.
#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <stdexcept>
#include <vector>

#include "descriptors.h"
#include "stream.h"

namespace swim {
namespace {

// Holds an assignment of the most instances that a cell can have.
constexpr int kLargestPacket = 2 << 20;
constexpr int kPacketOverhead = 32;  // what Linux keeps back of a send buffer

// Sending only reads it.
iovec part_of(std::string_view bytes) { return {const_cast<char*>(bytes.data()), bytes.size()}; }

class SocketStream final : public Stream {
 public:
  explicit SocketStream(const std::string& path)
      : path_(path), socket_(::socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
    // The send buffer bounds a packet. Linux grants what net.core.wmem_max allows.
    ::setsockopt(descriptor(), SOL_SOCKET, SO_SNDBUF, &kLargestPacket, sizeof kLargestPacket);
    int granted = 0;
    socklen_t size = sizeof granted;
    ::getsockopt(descriptor(), SOL_SOCKET, SO_SNDBUF, &granted, &size);
    largest_request_ = static_cast<std::size_t>(std::clamp(granted - kPacketOverhead, 0, kLargestPacket));
    sockaddr_un address{AF_UNIX, {}};
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    if (::connect(descriptor(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) fail(errno);
  }

  bool send(std::string_view head, std::string_view tail) override {
    std::array parts{part_of(head), part_of(tail)};
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    if (!failure_.ok() || ::sendmsg(descriptor(), &message, MSG_NOSIGNAL) >= 0) return true;
    if (errno == EAGAIN || errno == EINTR) return false;
    if (errno == EMSGSIZE) {
      too_large(head.size() + tail.size());
    } else {
      fail(errno);
    }
    return true;
  }

  std::optional<std::string_view> receive(Status& end) override {
    ssize_t size = ::recv(descriptor(), packet_.data(), packet_.size(), MSG_TRUNC);
    // If the scheduler closed with requests unread, this error comes once, ahead of the packet that says why.
    if (size < 0 && errno == ECONNRESET) size = ::recv(descriptor(), packet_.data(), packet_.size(), MSG_TRUNC);
    if (size > kLargestPacket) {
      too_large(static_cast<std::size_t>(size));
    } else if (size > 0) {
      return std::string_view(packet_.data(), static_cast<std::size_t>(size));
    } else if (failure_.ok() && (size == 0 || (errno != EAGAIN && errno != EINTR))) {
      fail(size == 0 ? ECONNRESET : errno);
    }
    end = failure_;
    return std::nullopt;
  }

  [[nodiscard]] int descriptor() const override { return socket_.number(); }
  [[nodiscard]] std::size_t most_overdue() const override { return 8; }
  [[nodiscard]] std::size_t largest_request() const override { return largest_request_; }

 private:
  void fail(int error) {
    failure_ = {error == EACCES ? "PERMISSION_DENIED" : "UNAVAILABLE",
                "no scheduler answers at " + path_ + ": " + std::generic_category().message(error)};
  }

  void too_large(std::size_t size) {
    failure_ = {"RESOURCE_EXHAUSTED", "a message of " + std::to_string(size) + " bytes does not fit a packet of " +
                                          path_ + "; send less at once, raise net.core.wmem_max, or use gRPC"};
  }

  std::string path_;
  Descriptor socket_;
  std::size_t largest_request_ = 0;
  std::vector<char> packet_ = std::vector<char>(kLargestPacket);
  Status failure_;
};

}  // namespace

void check_socket_path(const std::string& path) {
  constexpr auto kLongest = sizeof sockaddr_un::sun_path - 1;
  if (path.size() > kLongest) {
    throw std::invalid_argument(path + ": a socket's path has at most " + std::to_string(kLongest) + " bytes");
  }
}

std::unique_ptr<Stream> open_socket_stream(const std::string& path) { return std::make_unique<SocketStream>(path); }

}  // namespace swim
