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
// Long enough to create the largest cell.
constexpr std::chrono::seconds kCallTimeout{120};
// How long a ping may take. On a slow line it queues behind a large cell or snapshot, so calls have a channel of their
// own, where they neither delay slots nor end the stream.
constexpr int kStreamPatienceMs = 2500;
constexpr int kCallPatienceMs = 30'000;
constexpr std::size_t kLargestMessage = std::size_t{64} << 20U;  // that a scheduler takes

grpc::ChannelArguments channel_arguments(int patience_ms) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 1000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, patience_ms);
  arguments.SetInt("grpc.http2.ping_timeout_ms", patience_ms);  // what later releases of gRPC go by
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, patience_ms == kCallPatienceMs ? 1 : 0);  // slots need no wider window
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 3500);  // despite its name, how long connecting may take
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);            // or http_proxy is obeyed, even for localhost
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_CHANNELZ, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetMaxReceiveMessageSize(-1);
  return arguments;
}

Status status_of(const grpc::Status& status, const std::string& target) {
  static constexpr std::array kNames{
      "",          "CANCELLED",      "UNKNOWN",           "INVALID_ARGUMENT",   "DEADLINE_EXCEEDED",
      "NOT_FOUND", "ALREADY_EXISTS", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION",
      "ABORTED",   "OUT_OF_RANGE",   "UNIMPLEMENTED",     "INTERNAL",           "UNAVAILABLE",
      "DATA_LOSS", "UNAUTHENTICATED"};
  const auto code = static_cast<std::size_t>(status.error_code());
  const bool silent = code == grpc::UNAVAILABLE || code == grpc::DEADLINE_EXCEEDED;
  return {code < kNames.size() ? kNames.at(code) : "UNKNOWN",
          (silent ? "no scheduler answers at " + target + ": " : "") + status.error_message()};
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

void drain(grpc::CompletionQueue& queue) {
  queue.Shutdown();
  void* tag = nullptr;
  for (bool ok = false; queue.Next(&tag, &ok);) {
  }
}

// The caller's thread starts a write if none is under way. A thread of the stream's own does all else. It is always
// inside gRPC, so pings are answered however long the caller pauses.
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
      if (!end_.ok()) return true;
      if (std::exchange(writing_, true)) {
        outbox_.push_back(message);
        return true;
      }
    }
    call_->Write(message, &written_);
    return true;
  }

  std::optional<std::string_view> receive(Status& end) override {
    bell_.clear();
    const std::lock_guard lock(mutex_);
    if (inbox_.empty()) {
      end = end_;
      return std::nullopt;
    }
    received_ = std::move(inbox_.front());
    inbox_.pop_front();
    return received_;
  }

  [[nodiscard]] int descriptor() const override { return bell_.number(); }
  [[nodiscard]] std::size_t most_overdue() const override { return 0; }
  [[nodiscard]] std::size_t largest_request() const override { return kLargestMessage; }

 private:
  void run() {
    call_->StartCall(&written_);
    call_->Read(&incoming_, &incoming_);
    void* tag = nullptr;
    for (bool ok = false; !is_done() && queue_.Next(&tag, &ok);) {
      if (tag == &written_) {
        write_next(ok);
      } else if (tag == &status_) {
        finish();
      } else if (ok) {
        read_next();
      } else {
        call_->Finish(&status_, &status_);
      }
    }
    drain(queue_);
  }

  bool is_done() {
    const std::lock_guard lock(mutex_);
    return !end_.ok() && !writing_;
  }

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

  void read_next() {
    std::string message = bytes_of(incoming_);
    {
      const std::lock_guard lock(mutex_);
      inbox_.push_back(std::move(message));
    }
    bell_.ring();
    call_->Read(&incoming_, &incoming_);
  }

  void finish() {
    Status end = status_of(status_.ok() ? grpc::Status(grpc::UNAVAILABLE, "it ended the stream") : status_, target_);
    {
      const std::lock_guard lock(mutex_);
      end_ = std::move(end);
    }
    bell_.ring();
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
  Bell bell_;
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
    return std::make_unique<GrpcStream>(new_channel(kStreamPatienceMs), access_);
  }

  void cancel_calls() override {
    const std::lock_guard lock(mutex_);
    cancelled_ = true;
    for (grpc::ClientContext* call : calls_) call->TryCancel();
  }

 private:
  [[nodiscard]] std::shared_ptr<grpc::Channel> new_channel(int patience_ms) const {
    return grpc::CreateCustomChannel(access_.target, credentials_, channel_arguments(patience_ms));
  }

  // A channel that has failed reconnects only while some thread is inside gRPC, or else every 5 s. A new one tries now.
  std::shared_ptr<grpc::Channel> working_channel() {
    const std::lock_guard lock(mutex_);
    if (!channel_ || channel_->GetState(/*try_to_connect=*/false) == GRPC_CHANNEL_TRANSIENT_FAILURE) {
      channel_ = new_channel(kCallPatienceMs);
    }
    return channel_;
  }

  const Access access_;
  const std::shared_ptr<grpc::ChannelCredentials> credentials_;

  std::mutex mutex_;                        // guards the rest
  std::shared_ptr<grpc::Channel> channel_;  // of the calls
  std::set<grpc::ClientContext*> calls_;
  bool cancelled_ = false;
};

}  // namespace

std::unique_ptr<GrpcClient> new_grpc_client(const Options& options, const std::string& cell) {
  return std::make_unique<Client>(read_access(options, cell));
}

}  // namespace swim
