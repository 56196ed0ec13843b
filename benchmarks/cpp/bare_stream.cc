#include "bare_stream.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>

#include <array>
#include <stdexcept>

#include "wire.h"

struct BareStream::Parts {
  void wait() {
    void* tag = nullptr;
    if (bool ok = false; !queue.Next(&tag, &ok) || !ok) throw std::runtime_error("the bare stream ended");
  }

  grpc::CompletionQueue queue;
  grpc::ClientContext context;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> call;
  swim::wire::Response answer;
  swim::Request request;
  std::string bytes;
};

BareStream::BareStream(const std::string& target) : parts_(std::make_unique<Parts>()) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  grpc::GenericStub stub(grpc::CreateCustomChannel(target, grpc::InsecureChannelCredentials(), arguments));
  parts_->call = stub.PrepareCall(&parts_->context, "/scheduler.v1.SchedulerService/Schedule", &parts_->queue);
  parts_->call->StartCall(this);
  parts_->wait();
}

BareStream::~BareStream() { parts_->context.TryCancel(); }

const swim::Assignment& BareStream::decide(const swim::Report& report) {
  Parts& parts = *parts_;
  static_cast<swim::Report&>(parts.request.report) = report;
  parts.bytes.clear();
  const std::string_view tail = swim::wire::write_request(parts.request, parts.bytes);
  const std::array slices{grpc::Slice(parts.bytes), grpc::Slice(tail.data(), tail.size(), grpc::Slice::STATIC_SLICE)};
  grpc::Slice slice;
  grpc::ByteBuffer response;
  parts.call->Write({slices.data(), tail.empty() ? 1U : 2U}, this);
  parts.call->Read(&response, &response);
  parts.wait();
  parts.wait();
  if (!response.DumpToSingleSlice(&slice).ok()) throw std::runtime_error("the bare stream gave no answer");
  swim::wire::read_response({reinterpret_cast<const char*>(slice.begin()), slice.size()}, parts.answer);
  return parts.answer.assignment;
}
