// Messages to and from their bytes. Protobuf stays behind this header.
#pragma once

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

// Appends a ScheduleRequest to `bytes`, but for its end. That is the measurements, which are too many to copy, and are
// returned where they lie in `request`.
[[nodiscard]] std::string_view write_request(const Request& request, std::string& bytes);

// Reads a ScheduleResponse into `response`, whose memory is used again.
void read_response(std::string_view bytes, Response& response);

// The same by protobuf's own parser, which `read_response` leaves all but a plain assignment to.
Response parse_response(std::string_view bytes);

std::string opening_request(const std::string& cell, std::uint64_t gateway_id, bool resumes, bool restart_slots);
std::string get_cell_request(const std::string& cell);
std::string snapshot_request(const std::string& cell);
// These two ignore the cell's own source_ids.
std::string create_cell_request(const Cell& cell, const Members& members);
std::string update_cell_request(const Cell& cell, std::uint64_t gateway_id);

// Reads a GetCellResponse. `same` tells whether its definition is `ours`, sources apart.
Status read_cell(const std::string& bytes, const Cell& ours, Members& members, bool& same);
Status read_snapshot(const std::string& bytes, Snapshot& snapshot);

}  // namespace swim::wire
