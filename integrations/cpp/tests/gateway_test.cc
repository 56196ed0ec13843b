// A gateway's ordinary work, against a real scheduler.
#include <doctest/doctest.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <atomic>
#include <cmath>
#include <fstream>
#include <numeric>
#include <thread>

#include "descriptors.h"
#include "mac.h"
#include "server.h"

using namespace std::chrono_literals;
using namespace std::string_literals;
using doctest::Contains;
using swim::Result;

namespace {

// Runs a test on each transport. The scheduler is shared, so the test gets a cell of its own.
void on_each_transport(const std::function<void(swim::Cell, const swim::Options&)>& test) {
  static const Server server;
  static int cells = 0;
  for (const std::string transport : kTransports) {
    CAPTURE(transport);
    test(small_cell("bob's \"cell\" № " + std::to_string(++cells)), server.options(transport));
  }
}

std::uint64_t age_of(swim::Gateway& gateway, swim::SourceId source) {
  swim::Snapshot snapshot;
  REQUIRE(gateway.snapshot(snapshot).message == "");
  for (const auto& each : snapshot.sources) {
    if (each.id == source) return each.age;
  }
  return 0;
}

// A slot socket on which the test itself answers.
class ScriptedSocket {
 public:
  ScriptedSocket() {
    sockaddr_un address{AF_UNIX, {}};
    path.copy(address.sun_path, path.size());
    REQUIRE(::bind(listener_.number(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0);
    REQUIRE(::listen(listener_.number(), 1) == 0);
  }
  void accept(swim::Gateway& gateway) {
    swim::wait_readable(swim::deadline_after(kTimeout), listener_.number());
    peer_.emplace(::accept(listener_.number(), nullptr, nullptr));
    send("\x1a\x00"s);  // opened {}
    while (!gateway.connection(kTimeout).ok()) std::this_thread::sleep_for(1ms);
  }
  void send(const std::string& packet) const { REQUIRE(::send(peer_->number(), packet.data(), packet.size(), 0) > 0); }

  Folder folder;
  std::string path = folder.path + "/scripted";

 private:
  swim::Descriptor listener_{::socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0)};
  std::optional<swim::Descriptor> peer_;
};

void make_certificate(const std::string& stem) {
  Process openssl({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj",
                   "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", stem + ".key", "-out",
                   stem + ".pem"});
  REQUIRE(openssl.wait() == 0);
}

}  // namespace

TEST_CASE("every part of a report reaches the scheduler") {
  on_each_transport([](const swim::Cell& cell, const swim::Options& options) {
    swim::Gateway gateway(cell, options);
    REQUIRE(gateway.connection(kTimeout).message == "");
    const auto decide = [&](const swim::Report& report) {
      REQUIRE(gateway.submit(report).message == "");
      REQUIRE_MESSAGE(!gateway.collect(report.slot, kTimeout).late, gateway.connection(1s).message);
    };
    swim::Report report{100};
    report.ages = {{0, 50}, {1, 50}, {2, 50}};
    report.empty_source_ids = {0, 1, 2};
    decide(report);
    REQUIRE(gateway.substitute(100, {{0, 1, 0}}).ok());

    report = {110, {11}, {{77, 0}}, {{100, 0, Result::ack, 3}}, {{3, 20}}, 105, {4, 77}, {1, 2, NAN, 4}, 108};
    report.empty_source_ids = {0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 77};
    report.usable = {{1, 1}};
    REQUIRE(gateway.submit(report).message == "");
    const auto grants = gateway.collect(110, kTimeout).grants;
    REQUIRE(grants.size() == 1);
    CHECK(std::tie(grants[0].source, grants[0].channel_type, grants[0].instance) == std::tuple(5, 1, 1));
    CHECK(age_of(gateway, 0) == 13);
    CHECK(age_of(gateway, 1) == 60);
    CHECK(age_of(gateway, 3) == 25);
    CHECK(age_of(gateway, 11) == 0);
    CHECK(age_of(gateway, 77) == 1);

    decide({111, {}, {}, {{109, 1, Result::ack, std::nullopt, 0}}});  // a transmission that was never granted
    CHECK(age_of(gateway, 1) == 2);
  });
}

TEST_CASE("many slots can be asked ahead, more than the socket has room for") {
  on_each_transport([](const swim::Cell& cell, const swim::Options& options) {
    swim::Gateway gateway(cell, options);
    REQUIRE(gateway.connection(kTimeout).message == "");
    for (swim::Slot slot = 0; slot < 2000; ++slot) REQUIRE(gateway.submit({slot}).ok());
    CHECK(gateway.collect(0, kTimeout).grants.size() == 4);
    CHECK(!gateway.collect(1999, kTimeout).late);
  });
}

TEST_CASE("the ages of a large cell are brought up to date in batches") {
  on_each_transport([](swim::Cell cell, const swim::Options& options) {
    cell.groups[0].source_ids.resize(9000);
    std::iota(cell.groups[0].source_ids.begin(), cell.groups[0].source_ids.end(), 100);
    Mac mac(cell, options);
    mac.run_with_churn(10);
    REQUIRE(mac.gateway.connection(kTimeout).message == "");
    mac.require_agreement();
  });
}

TEST_CASE("updates and snapshots run concurrently with the slots") {
  on_each_transport([](swim::Cell cell, const swim::Options& options) {
    Mac mac(cell, options);
    mac.require_agreement();
    cell.channel_types[1].count = 3;
    cell.groups.push_back({"late comers"});
    std::atomic<bool> done = false;
    swim::Snapshot snapshot;
    std::thread beside([&] {
      CHECK(mac.gateway.update(cell).message == "");
      CHECK(mac.gateway.snapshot(snapshot).message == "");
      done = true;
    });
    while (!done) CHECK(mac.run_slot(kTimeout));
    beside.join();
    CHECK(snapshot.dual_costs.size() == 2);
    mac.join(50, 2);
    mac.require_agreement();
    CHECK(mac.issued.grants.size() == 5);

    std::swap(cell.groups[0], cell.groups[1]);
    CHECK(mac.gateway.update(cell).code == "INVALID_ARGUMENT");
  });
}

TEST_CASE("a cell that the scheduler refuses is named as the cause, and leaves a working gateway alone") {
  on_each_transport([](swim::Cell cell, const swim::Options& options) {
    Mac working(cell, options);
    working.require_agreement();
    cell.groups[0].success = {0.5};
    const swim::Status status = swim::Gateway(cell, options).connection(kTimeout);
    CHECK(status.code == "INVALID_ARGUMENT");
    CHECK(status.message.c_str() == Contains("success"));
    CHECK(working.run_slot(kTimeout));
  });
}

TEST_CASE("a report too large for a packet is named as the cause, and the gateway comes back") {
  on_each_transport([](const swim::Cell& cell, const swim::Options& options) {
    if (options.socket.empty()) return;
    Mac mac(cell, options);
    mac.require_agreement();
    mac.report.empty_source_ids.resize(2'200'000, 1);
    CHECK(!mac.run_slot(kTimeout));
    CHECK(mac.gateway.connection(kTimeout).code == "RESOURCE_EXHAUSTED");
    mac.require_agreement();
  });
}

TEST_CASE("what a later release may send does no harm") {
  on_each_transport([](const swim::Cell& cell, swim::Options options) {
    if (options.socket.empty()) return;
    ScriptedSocket scripted;
    options.socket = scripted.path;
    swim::Gateway gateway(cell, options);
    scripted.accept(gateway);

    REQUIRE(gateway.submit({1}).ok());
    scripted.send("\x7a\x00"s);  // field 15, in place of an answer
    CHECK(gateway.collect(1, kTimeout).late);
    REQUIRE(gateway.submit({2}).ok());
    scripted.send("\x0a\x02\x08\x02");  // assignment { slot: 2 }
    CHECK(!gateway.collect(2, kTimeout).late);

    swim::Slot slot = 2;
    // rejection { code: 7 }; assignment { source_ids: 1 }, with lists of unequal length; no message at all
    for (const std::string packet : {"\x12\x02\x10\x07", "\x0a\x02\x10\x01", "\xff\xff"}) {
      REQUIRE(gateway.submit({++slot}).ok());
      scripted.send(packet);
      CHECK(gateway.collect(slot, kTimeout).late);
      scripted.accept(gateway);
    }
  });
}

TEST_CASE("the gateway of the docs is scheduled") {
  on_each_transport([](const swim::Cell&, const swim::Options& options) {
    Process program({DOCS_GATEWAY, options.target, options.socket});
    const std::string line = program.read_line();
    CHECK(program.wait() == 0);
    CHECK(std::stoi(line) > 0);  // the slots that the scheduler decided
  });
}

TEST_CASE("mutual TLS and the token admit a gateway, and nothing less does") {
  const Folder folder;
  const std::string ours = folder.path + "/ours";
  const std::string other = folder.path + "/other";
  make_certificate(ours);
  make_certificate(other);
  std::ofstream(ours + ".token") << "0123456789abcdef0123456789abcdef\n";
  std::ofstream(other + ".token") << "fedcba9876543210fedcba9876543210\n";
  const Server server({"--tls-cert=" + ours + ".pem", "--tls-key=" + ours + ".key", "--tls-client-ca=" + ours + ".pem",
                       "--token-file=" + ours + ".token"});
  for (const std::string transport : kTransports) {
    CAPTURE(transport);
    const swim::Options plain = server.options(transport);
    const swim::Options right{plain.target, plain.socket, ours + ".pem", ours + ".pem", ours + ".key", ours + ".token"};
    Mac(small_cell(transport), right).require_agreement();

    swim::Options wrong_token = right;
    wrong_token.token_file = other + ".token";
    CHECK(swim::Gateway(small_cell("refused"), wrong_token).connection(kTimeout).code == "UNAUTHENTICATED");

    std::vector<swim::Options> unconnected{plain, right, right};
    unconnected[1].tls_ca = other + ".pem";
    unconnected[2].tls_cert = unconnected[2].tls_key = "";
    for (swim::Options& options : unconnected) {
      std::atomic<bool> failed = false;
      options.log = [&](const std::string&) { failed = true; };
      swim::Gateway gateway(small_cell("refused"), options);
      while (!failed) REQUIRE(gateway.connection(10ms).code == "UNAVAILABLE");
    }
  }
}

TEST_CASE("options that cannot work are refused with their cause") {
  const auto refused = [](const swim::Options& options, const char* cause) {
    CHECK_THROWS_WITH_AS(swim::Gateway(small_cell("cell"), options), Contains(cause), std::invalid_argument);
  };
  const Folder folder;
  const std::string text = folder.path + "/text";
  std::ofstream(text) << "two words";
  const std::string target = "127.0.0.1:0";
  refused({"localhost"}, "HOST:PORT");
  refused({"::1:0"}, "HOST:PORT");
  refused({"127.0.0.1:70000"}, "HOST:PORT");
  refused({"0.0.0.0:0"}, "not loopback");
  refused({target, folder.path + std::string(200, 'x')}, "at most 107 bytes");
  refused({target, "", folder.path + "/absent"}, "cannot be read");
  refused({target, "", text}, "no CERTIFICATE");
  refused({target, "", text, text}, "both tls_cert and tls_key");
  refused({target, "", "", text, text}, "give tls_ca");
  refused({target, "", "", "", "", text}, "one word");
}
