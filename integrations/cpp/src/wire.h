// Messages to and from their bytes. Only wire.cc sees protobuf.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "session.h"
#include "swim/messages.h"

namespace swim::wire {

struct Response {
  enum class Kind {
    assignment,
    opened,
    failure,  // a rejection, the stream's end, or bytes that are no response
    unknown,  // what a later release may send
  };
  Kind kind = Kind::unknown;
  Assignment assignment{};
  Status failure{};
};

// For one stream's messages. It keeps their memory from slot to slot.
class Codec {
 public:
  Codec();
  ~Codec();
  Codec(const Codec&) = delete;
  Codec& operator=(const Codec&) = delete;

  void write(const Request& request, std::string& bytes);
  Response read(std::string_view bytes);

 private:
  struct Messages;
  std::unique_ptr<Messages> messages_;
};

std::string opening_request(const std::string& cell, std::uint64_t gateway_id, bool resumes);
std::string get_cell_request(const std::string& cell);
std::string snapshot_request(const std::string& cell);
// These two ignore the cell's own source_ids.
std::string create_cell_request(const Cell& cell, const Members& members);
std::string update_cell_request(const Cell& cell, std::uint64_t gateway_id);

// Reads a GetCellResponse. `same` tells whether its definition is `ours`, sources apart.
Status read_cell(const std::string& bytes, const Cell& ours, Members& members, bool& same);
Status read_snapshot(const std::string& bytes, Snapshot& snapshot);

}  // namespace swim::wire
