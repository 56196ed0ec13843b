// Messages to and from their bytes. The numbers of the fields are those of scheduler.proto.
#pragma once

#include <string>
#include <string_view>

#include "backlog.h"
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
  bool defined = false;  // of `opened`
};

// Appends a ScheduleRequest to `bytes`, but for its end. That is the measurements, which are too many to copy, and are
// returned where they lie in `request`.
[[nodiscard]] std::string_view write_request(const Request& request, std::string& bytes);

// Reads a ScheduleResponse into `response`, whose memory is used again.
void read_response(std::string_view bytes, Response& response);

// The first request of a stream.
struct Opening {
  std::string cell;
  std::uint64_t gateway_id = 0;
  bool resumes = false;
  bool restart_slots = false;
  std::string definition{};
  bool only_updates = false;
};

// A Cell message, with `members` in place of the cell's own source_ids.
std::string definition(const Cell& cell, const Members& members);
std::string opening_request(const Opening& opening);
// Of CreateCell, given a definition; or of GetCell or GetSnapshot, given a name.
std::string request_for(const std::string& subject);
std::string update_cell_request(const std::string& definition, bool keep_sources, std::uint64_t gateway_id);

// Reads a GetCellResponse. `same` tells whether its definition is surely `ours`, sources apart.
Status read_cell(std::string_view bytes, const Cell& ours, Members& members, bool& same);
Status read_snapshot(std::string_view bytes, Snapshot& snapshot);

}  // namespace swim::wire
