// A real scheduler on loopback. The tests run `python` from the path, which must have the project installed.
#pragma once

#include <sys/types.h>

#include <array>
#include <atomic>
#include <string>
#include <vector>

#include "swim/gateway.h"

// A temporary folder.
struct Folder {
  Folder();
  ~Folder();
  Folder(const Folder&) = delete;
  Folder& operator=(const Folder&) = delete;

  std::string path = "/tmp/swim-test-XXXXXX";
};

// A child process, which is killed when this object or the tests end.
class Process {
 public:
  explicit Process(std::vector<std::string> command);
  ~Process();
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;

  [[nodiscard]] std::string read_line() const;  // of its output; empty at the end
  void freeze() const;
  void resume() const;
  void stop();  // with SIGTERM
  int wait();   // its exit status

 private:
  pid_t id_ = 0;
  int output_ = -1;
};

inline constexpr std::array<const char*, 2> kTransports{"grpc", "socket"};
// These add a gateway that has no gRPC at all.
inline constexpr std::array<const char*, 3> kAllTransports{"grpc", "socket", "socket alone"};

// While it is above 0, no socket of the library gets a larger send buffer.
extern std::atomic<int> max_send_buffer_bytes;

class Server {
 public:
  explicit Server(std::vector<std::string> flags = {});

  void kill() { process.reset(); }
  void start();  // on the same address as before
  [[nodiscard]] swim::Options options(const std::string& transport) const;

  Folder folder;
  std::unique_ptr<Process> process;

 private:
  std::vector<std::string> flags_;
  std::string address_ = "127.0.0.1:0";
};
