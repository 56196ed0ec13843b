// The baseline: a server that decides nothing, on gRPC and on a slot socket, with one thread for each.
//
//   empty_server SOCKET_PATH GRANTS
//
// It prints its gRPC port and serves until its input ends. Of a request it reads only the slot, and it answers with a
// fixed assignment of GRANTS grants.
#include <google/protobuf/io/coded_stream.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <iostream>
#include <map>
#include <thread>

#include "descriptors.h"

namespace {

using google::protobuf::io::CodedInputStream;
using google::protobuf::io::CodedOutputStream;

// Protobuf tags: a field's number in scheduler.proto times 8, plus its wire type.
constexpr char kReportTag = 0x1a;        // ScheduleRequest.report
constexpr char kOpenedTag = 0x1a;        // ScheduleResponse.opened
constexpr char kAssignmentTag = 0x0a;    // ScheduleResponse.assignment
constexpr char kSlotTag = 0x08;          // Report.slot and Assignment.slot
constexpr char kSourceIdsTag = 0x12;     // Assignment.source_ids
constexpr char kChannelTypesTag = 0x1a;  // Assignment.channel_types
constexpr char kInstancesTag = 0x22;     // Assignment.instances

constexpr std::size_t kMaxPacketBytes = 2 << 20;  // as in the client library

std::string varint(std::uint64_t value) {
  std::array<std::uint8_t, 10> bytes{};
  return {bytes.data(), CodedOutputStream::WriteVarint64ToArray(value, bytes.data())};
}

std::string field(char tag, const std::string& content) { return tag + varint(content.size()) + content; }

// The encoded response: `opened` if the request does not start with a report, and else the fixed grants for its slot.
std::string answer(const void* request, std::size_t size, const std::string& grants) {
  CodedInputStream input(static_cast<const std::uint8_t*>(request), static_cast<int>(size));
  if (input.ReadTag() != kReportTag) return field(kOpenedTag, "");
  std::uint64_t length = 0;
  std::uint64_t slot = 0;
  if (input.ReadVarint64(&length) && input.ReadTag() == kSlotTag) input.ReadVarint64(&slot);
  return field(kAssignmentTag, kSlotTag + varint(slot) + grants);
}

void serve_socket(int listener, const std::string& grants) {
  const swim::Descriptor poller(::epoll_create1(0));
  const auto watch = [&](int descriptor) {
    epoll_event event{EPOLLIN, {}};
    event.data.fd = descriptor;
    ::epoll_ctl(poller.number(), EPOLL_CTL_ADD, descriptor, &event);
  };
  watch(listener);
  std::vector<char> packet(kMaxPacketBytes);
  for (std::array<epoll_event, 64> events{};;) {
    const int count = ::epoll_wait(poller.number(), events.data(), events.size(), -1);
    std::for_each_n(events.begin(), std::max(count, 0), [&](const epoll_event& event) {
      const int peer = event.data.fd;
      if (peer == listener) return watch(::accept(listener, nullptr, nullptr));
      const ssize_t size = ::recv(peer, packet.data(), packet.size(), 0);
      if (size <= 0) return static_cast<void>(::close(peer));
      const std::string response = answer(packet.data(), static_cast<std::size_t>(size), grants);
      ::send(peer, response.data(), response.size(), MSG_NOSIGNAL);
    });
  }
}

struct Call {
  enum class Awaits { client, request, write, end };
  Awaits awaits = Awaits::client;
  grpc::GenericServerContext context;
  grpc::GenericServerAsyncReaderWriter stream{&context};
  grpc::ByteBuffer request;
};

class GrpcServer {
 public:
  explicit GrpcServer(std::string grants) : grants_(std::move(grants)) {
    grpc::ServerBuilder builder;
    builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
    builder.RegisterAsyncGenericService(&service_);
    queue_ = builder.AddCompletionQueue();
    server_ = builder.BuildAndStart();
  }

  void serve() {
    await_client();
    void* tag = nullptr;
    for (bool ok = false; queue_->Next(&tag, &ok);) {
      Call& call = *static_cast<Call*>(tag);
      if (call.awaits == Call::Awaits::client) await_client();
      if (call.awaits == Call::Awaits::end) {
        calls_.erase(&call);
      } else if (!ok) {
        call.awaits = Call::Awaits::end;
        call.stream.Finish(grpc::Status::OK, &call);
      } else if (call.awaits == Call::Awaits::request) {
        respond(call);
      } else {
        call.awaits = Call::Awaits::request;
        call.stream.Read(&call.request, &call);
      }
    }
  }

  int port = 0;

 private:
  void await_client() {
    auto owned = std::make_unique<Call>();
    Call* call = owned.get();
    calls_[call] = std::move(owned);
    service_.RequestCall(&call->context, &call->stream, queue_.get(), queue_.get(), call);
  }

  void respond(Call& call) {
    const std::string& method = call.context.method();
    if (method == "/scheduler.v1.SchedulerService/Schedule") {
      grpc::Slice request;
      if (!call.request.TrySingleSlice(&request).ok()) static_cast<void>(call.request.DumpToSingleSlice(&request));
      const grpc::Slice response(answer(request.begin(), request.size(), grants_));
      call.awaits = Call::Awaits::write;
      return call.stream.Write({&response, 1}, &call);
    }
    // A CreateCellRequest has the bytes of the GetCellResponse for that cell.
    const grpc::string_ref name = call.context.client_metadata().find("x-cell-id")->second;
    grpc::ByteBuffer& cell = cells_[{name.begin(), name.end()}];
    if (method == "/scheduler.v1.SchedulerService/CreateCell") cell = call.request;
    call.awaits = Call::Awaits::end;
    if (!cell.Valid()) return call.stream.Finish({grpc::NOT_FOUND, ""}, &call);
    call.stream.WriteAndFinish(cell, {}, grpc::Status::OK, &call);
  }

  std::string grants_;
  grpc::AsyncGenericService service_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  std::unique_ptr<grpc::Server> server_;
  std::map<Call*, std::unique_ptr<Call>> calls_;
  std::map<std::string, grpc::ByteBuffer> cells_;
};

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv, argv + argc);
  const std::string zeros(std::stoul(arguments.at(2)), '\0');
  const std::string grants = field(kSourceIdsTag, zeros) + field(kChannelTypesTag, zeros) + field(kInstancesTag, zeros);

  const swim::Descriptor listener(::socket(AF_UNIX, SOCK_SEQPACKET, 0));
  sockaddr_un address{AF_UNIX, {}};
  arguments.at(1).copy(address.sun_path, sizeof address.sun_path - 1);
  if (::bind(listener.number(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      ::listen(listener.number(), SOMAXCONN) != 0) {
    throw std::system_error(errno, std::generic_category(), arguments.at(1));
  }
  GrpcServer server(grants);
  std::thread([&] { serve_socket(listener.number(), grants); }).detach();
  std::thread([&] { server.serve(); }).detach();
  std::cout << server.port << std::endl;
  std::cin.get();
  std::_Exit(0);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
