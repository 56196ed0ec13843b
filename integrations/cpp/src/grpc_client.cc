// The gRPC transport: unary calls, and the Schedule stream that carries the slots.
//
// Calls and streams use separate channels. On a slow link a keepalive ping queues behind a large cell or snapshot, so
// on a shared channel such a call would delay the slots, and its late ping would end the stream.
#include "grpc_client.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>

#include <array>
#include <deque>
#include <mutex>
#include <set>
#include <thread>
#include <utility>
#include <vector>

#include "access.h"
#include "descriptors.h"

namespace swim {
namespace {

constexpr const char* kService = "/scheduler.v1.SchedulerService/";
// A call may take this long, which is enough to create the largest cell.
constexpr std::chrono::seconds kCallTimeout{120};
// The time between keepalive pings. With the timeout below, it sets how soon a frozen server is noticed.
constexpr int kPingIntervalMs = 1000;
// How long a ping on a stream's channel may take. A shorter time notices a failure sooner, but fails on a slow link.
constexpr int kStreamPingTimeoutMs = 2500;
// The same on the calls' channel, where a ping may queue behind a large message.
constexpr int kCallPingTimeoutMs = 30'000;
// How long a connection may take to open. It equals the time in which pings detect a frozen server.
constexpr int kConnectTimeoutMs = kPingIntervalMs + kStreamPingTimeoutMs;
// The largest message that a scheduler accepts.
constexpr std::size_t kMaxMessageBytes = std::size_t{64} << 20U;

enum class ChannelUse { stream, calls };

grpc::ChannelArguments channel_arguments(ChannelUse use) {
  const int ping_timeout_ms = use == ChannelUse::calls ? kCallPingTimeoutMs : kStreamPingTimeoutMs;
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kPingIntervalMs);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, ping_timeout_ms);
  arguments.SetInt("grpc.http2.ping_timeout_ms", ping_timeout_ms);  // Later releases of gRPC use this name.
  // Bandwidth probes widen the flow-control window, which the small messages of slots do not need.
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, use == ChannelUse::calls ? 1 : 0);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  // Despite its name, this argument limits how long connecting may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectTimeoutMs);
  // gRPC would otherwise obey the variable http_proxy, even for localhost.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_CHANNELZ, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetMaxReceiveMessageSize(-1);
  return arguments;
}

// Converts gRPC's status. If no server answered, the message names the target.
Status status_of(const grpc::Status& status, const std::string& target) {
  static constexpr std::array kNames{
      "",          "CANCELLED",      "UNKNOWN",           "INVALID_ARGUMENT",   "DEADLINE_EXCEEDED",
      "NOT_FOUND", "ALREADY_EXISTS", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION",
      "ABORTED",   "OUT_OF_RANGE",   "UNIMPLEMENTED",     "INTERNAL",           "UNAVAILABLE",
      "DATA_LOSS", "UNAUTHENTICATED"};
  const auto code = static_cast<std::size_t>(status.error_code());
  const char* name = code < kNames.size() ? kNames.at(code) : "UNKNOWN";
  if (code == grpc::UNAVAILABLE || code == grpc::DEADLINE_EXCEEDED) {
    return {name, "no scheduler answers at " + target + ": " + status.error_message()};
  }
  return {name, status.error_message()};
}

grpc::ByteBuffer buffer_of(std::string_view head, std::string_view tail = {}) {
  const std::array slices{grpc::Slice(head.data(), head.size()), grpc::Slice(tail.data(), tail.size())};
  return {slices.data(), tail.empty() ? 1U : 2U};
}

std::string bytes_of(const grpc::ByteBuffer& buffer) {
  std::vector<grpc::Slice> slices;
  std::string bytes;
  if (!buffer.Dump(&slices).ok()) return bytes;
  for (const grpc::Slice& slice : slices) bytes.append(slice.begin(), slice.end());
  return bytes;
}

// Shuts the queue down, and waits until all of its operations have completed.
void drain(grpc::CompletionQueue& queue) {
  queue.Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue.Next(&tag, &ok)) {
  }
}

// A Stream over gRPC. The caller's thread starts a write if none is under way, and otherwise queues the message. The
// stream's own thread does all else. That thread is always inside gRPC, so pings are answered however long the caller
// pauses.
class GrpcStream final : public Stream {
 public:
  GrpcStream(const std::shared_ptr<grpc::Channel>& channel, const Access& access) : target_(access.target) {
    for (const auto& [key, value] : access.metadata) context_.AddMetadata(key, value);
    context_.AddMetadata("x-swim-accept", "ended");
    call_ = grpc::GenericStub(channel).PrepareCall(&context_, std::string(kService) + "Schedule", &queue_);
    thread_ = std::thread([this] { run(); });
  }

  ~GrpcStream() override {
    context_.TryCancel();
    thread_.join();
  }
  GrpcStream(const GrpcStream&) = delete;
  GrpcStream& operator=(const GrpcStream&) = delete;

  bool send(std::string_view head, std::string_view tail) override {
    const grpc::ByteBuffer message = buffer_of(head, tail);
    {
      const std::lock_guard lock(mutex_);
      if (!end_.ok()) return true;  // The message is dropped, and `receive` reports the failure.
      if (writing_) {
        outbox_.push_back(message);  // gRPC allows one write at a time.
        return true;
      }
      writing_ = true;
    }
    call_->Write(message, &written_);
    return true;
  }

  std::optional<std::string_view> receive(Status& end) override {
    wake_up_.clear();
    const std::lock_guard lock(mutex_);
    if (inbox_.empty()) {
      end = end_;
      return std::nullopt;
    }
    received_ = std::move(inbox_.front());
    inbox_.pop_front();
    return received_;
  }

  [[nodiscard]] int descriptor() const override { return wake_up_.number(); }
  [[nodiscard]] std::size_t max_overdue() const override { return 0; }
  [[nodiscard]] std::size_t max_request_bytes() const override { return kMaxMessageBytes; }

 private:
  // The thread's loop. It handles each completed operation until the call has ended and no write is under way.
  void run() {
    call_->StartCall(&written_);
    call_->Read(&incoming_, &incoming_);
    void* tag = nullptr;
    bool ok = false;
    while (!is_done() && queue_.Next(&tag, &ok)) {
      if (tag == &written_) {
        write_next(ok);
      } else if (tag == &status_) {
        finish();
      } else if (ok) {
        read_next();
      } else {
        call_->Finish(&status_, &status_);  // A failed read means that the stream has ended, so ask for the reason.
      }
    }
    drain(queue_);
  }

  bool is_done() {
    const std::lock_guard lock(mutex_);
    return !end_.ok() && !writing_;
  }

  // Handles a completed write by starting the next queued one. After a failed write, the queue is dropped.
  void write_next(bool ok) {
    std::unique_lock lock(mutex_);
    if (!ok) outbox_.clear();
    writing_ = !outbox_.empty();
    if (!writing_) return;
    const grpc::ByteBuffer message = outbox_.front();
    outbox_.pop_front();
    lock.unlock();
    call_->Write(message, &written_);
  }

  // Passes a message that was read to the caller's thread, and starts the next read.
  void read_next() {
    std::string message = bytes_of(incoming_);
    {
      const std::lock_guard lock(mutex_);
      inbox_.push_back(std::move(message));
    }
    wake_up_.signal();
    call_->Read(&incoming_, &incoming_);
  }

  // Passes the stream's final status to the caller's thread. Even a clean end is a failure for the gateway.
  void finish() {
    Status end = status_of(status_.ok() ? grpc::Status(grpc::UNAVAILABLE, "it ended the stream") : status_, target_);
    {
      const std::lock_guard lock(mutex_);
      end_ = std::move(end);
    }
    wake_up_.signal();
  }

  std::string target_;
  grpc::CompletionQueue queue_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> call_;
  // The addresses of these three are the tags of gRPC's events.
  char written_ = 0;
  grpc::ByteBuffer incoming_;
  grpc::Status status_;

  std::mutex mutex_;  // guards the next four, and is never held across a call into gRPC
  std::deque<std::string> inbox_;
  std::deque<grpc::ByteBuffer> outbox_;
  bool writing_ = true;  // starting the call counts as a write
  Status end_;

  std::string received_;
  WakeUp wake_up_;
  std::thread thread_;
};

class Client final : public GrpcClient {
 public:
  explicit Client(Access access)
      : access_(std::move(access)),
        credentials_(access_.authority.empty()
                         ? grpc::InsecureChannelCredentials()
                         : grpc::SslCredentials({access_.authority, access_.key, access_.certificate})) {}

  Status call(const std::string& method, const std::string& request, std::string& response) override {
    grpc::CompletionQueue queue;
    grpc::ClientContext context;
    for (const auto& [key, value] : access_.metadata) context.AddMetadata(key, value);
    context.set_deadline(std::chrono::system_clock::now() + kCallTimeout);
    {
      const std::lock_guard lock(mutex_);
      if (cancelled_) return {"CANCELLED", "the gateway is closed"};
      calls_.insert(&context);
    }
    grpc::ByteBuffer buffer;
    grpc::Status status;
    const auto call =
        grpc::GenericStub(working_channel()).PrepareUnaryCall(&context, kService + method, buffer_of(request), &queue);
    call->StartCall();
    call->Finish(&buffer, &status, &status);
    drain(queue);
    response = bytes_of(buffer);

    const std::lock_guard lock(mutex_);
    calls_.erase(&context);
    return status_of(status, access_.target);
  }

  std::unique_ptr<Stream> open_stream() override {
    return std::make_unique<GrpcStream>(new_channel(ChannelUse::stream), access_);
  }

  void cancel_calls() override {
    const std::lock_guard lock(mutex_);
    cancelled_ = true;
    for (grpc::ClientContext* call : calls_) call->TryCancel();
  }

 private:
  [[nodiscard]] std::shared_ptr<grpc::Channel> new_channel(ChannelUse use) const {
    return grpc::CreateCustomChannel(access_.target, credentials_, channel_arguments(use));
  }

  // The channel for calls, which is replaced if it has failed. A failed channel reconnects only while some thread is
  // inside gRPC, or else every 5 s, whereas a new one tries at once.
  std::shared_ptr<grpc::Channel> working_channel() {
    const std::lock_guard lock(mutex_);
    if (!channel_ || channel_->GetState(/*try_to_connect=*/false) == GRPC_CHANNEL_TRANSIENT_FAILURE) {
      channel_ = new_channel(ChannelUse::calls);
    }
    return channel_;
  }

  const Access access_;
  const std::shared_ptr<grpc::ChannelCredentials> credentials_;

  std::mutex mutex_;                        // guards the members below
  std::shared_ptr<grpc::Channel> channel_;  // the channel for unary calls
  std::set<grpc::ClientContext*> calls_;
  bool cancelled_ = false;
};

}  // namespace

std::unique_ptr<GrpcClient> new_grpc_client(const Options& options, const std::string& cell) {
  return std::make_unique<Client>(read_access(options, cell));
}

}  // namespace swim
