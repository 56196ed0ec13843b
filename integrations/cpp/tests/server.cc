#include "server.h"

#include <doctest/doctest.h>
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <filesystem>
#include <utility>

std::atomic<int> max_send_buffer_bytes = 0;

// NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap chooses these names
extern "C" int __real_setsockopt(int socket, int level, int name, const void* value, socklen_t size);

extern "C" int __wrap_setsockopt(int socket, int level, int name, const void* value, socklen_t size) {
  const int most = max_send_buffer_bytes;
  return __real_setsockopt(socket, level, name, name == SO_SNDBUF && most > 0 ? &most : value, size);
}
// NOLINTEND(bugprone-reserved-identifier)

Folder::Folder() { REQUIRE(::mkdtemp(path.data()) != nullptr); }

Folder::~Folder() { std::filesystem::remove_all(path); }

Process::Process(std::vector<std::string> command) {
  std::vector<char*> arguments(command.size() + 1, nullptr);
  for (std::size_t i = 0; i < command.size(); ++i) arguments[i] = command[i].data();
  std::array<int, 2> ends{};
  REQUIRE(::pipe2(ends.data(), O_CLOEXEC) == 0);
  id_ = ::fork();
  if (id_ == 0) {
    ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    ::dup2(ends[1], STDOUT_FILENO);
    ::execvp(arguments[0], arguments.data());
    ::_exit(127);
  }
  ::close(ends[1]);
  output_ = ends[0];
  REQUIRE(id_ > 0);
}

Process::~Process() {
  if (id_ > 0) {
    ::kill(id_, SIGKILL);
    wait();
  }
  ::close(output_);
}

std::string Process::read_line() const {
  std::string line;
  for (char letter = 0; ::read(output_, &letter, 1) == 1 && letter != '\n';) line += letter;
  return line;
}

void Process::freeze() const {
  ::kill(id_, SIGSTOP);
  ::waitpid(id_, nullptr, WUNTRACED);
}

void Process::resume() const { ::kill(id_, SIGCONT); }

void Process::stop() {
  ::kill(id_, SIGTERM);
  CHECK(wait() == 0);
}

int Process::wait() {
  int status = 0;
  ::waitpid(std::exchange(id_, 0), &status, 0);
  return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

Server::Server(std::vector<std::string> flags) : flags_(std::move(flags)) { start(); }

void Server::start() {
  std::vector<std::string> command{"python", "-c", "from scheduler.cli import main; main()", "serve", "--json"};
  command.insert(command.end(), {"--metrics=off", "--listen=" + address_, "--socket=" + options("socket").socket});
  command.insert(command.end(), flags_.begin(), flags_.end());
  process = std::make_unique<Process>(command);
  const std::string line = process->read_line();
  const auto start = line.find("127.0.0.1:");
  REQUIRE_MESSAGE(start != std::string::npos, "the scheduler did not start; is the project's Python on the path?");
  address_ = line.substr(start, line.find('"', start) - start);
}

swim::Options Server::options(const std::string& transport) const {
  return {transport == "socket alone" ? "" : address_, transport == "grpc" ? "" : folder.path + "/slots"};
}
