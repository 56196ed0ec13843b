// Encodes the scheduler's requests and decodes its responses.
#pragma once

#include <string>
#include <string_view>

#include "backlog.h"
#include "swim/messages.h"

namespace swim::wire {

// A decoded ScheduleResponse. `kind` says which of the other members is set.
struct Response {
  enum class Kind {
    assignment,
    opened,
    failure,  // a rejection, the stream's end, or bytes that cannot be decoded
    unknown,  // what a later release may send
  };
  Kind kind = Kind::unknown;
  Assignment assignment{};
  Status failure{};
  bool defined = false;  // for `opened`: whether the scheduler applied the request's definition
};

// Appends a ScheduleRequest to `bytes`, except for its tail, and returns a view of that tail. The tail is the values of
// the measurements, which are too many to copy, so the view points into `request`.
[[nodiscard]] std::string_view write_request(const Request& request, std::string& bytes);

// Reads a ScheduleResponse into `response`, whose memory is used again.
void read_response(std::string_view bytes, Response& response);

// The first request of a stream. Its members are the fields of ScheduleRequest with the same names.
struct Opening {
  std::string cell;
  std::uint64_t gateway_id = 0;
  bool resumes = false;
  bool restart_slots = false;
  std::string definition{};
  bool only_updates = false;
};

// An encoded Cell message, with `members` in place of the cell's own source_ids.
std::string definition(const Cell& cell, const Members& members);
std::string opening_request(const Opening& opening);
// A request whose only field is `subject`: an encoded definition for CreateCell, or a cell's name for GetCell and
// GetSnapshot.
std::string request_for(const std::string& subject);
std::string update_cell_request(const std::string& definition, bool keep_sources, std::uint64_t gateway_id);

// Reads the sources of a GetCellResponse into `members`. Sets `settings_match` to whether the rest of its definition is
// encoded exactly as `expected` is.
Status read_cell(std::string_view bytes, const Cell& expected, Members& members, bool& settings_match);
Status read_snapshot(std::string_view bytes, Snapshot& snapshot);

}  // namespace swim::wire
